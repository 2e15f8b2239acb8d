"""What the spectra show of the receiver: the filter that suits it, and its interference."""
