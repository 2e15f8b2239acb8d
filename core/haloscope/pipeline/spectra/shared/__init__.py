"""The core's shared baselines: what is fitted to a whole run, and divides every spectrum."""
