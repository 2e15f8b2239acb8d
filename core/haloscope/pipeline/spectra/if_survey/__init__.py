"""The first pass: what all spectra have in common in IF."""
