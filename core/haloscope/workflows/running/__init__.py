"""A search that grows: adding spectra as they arrive, and planning where to tune next."""
