"""From raw spectra to the combined spectrum."""
