"""What the spectra themselves show of the system noise, beyond the noise model."""
