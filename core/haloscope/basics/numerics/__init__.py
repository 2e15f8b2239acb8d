"""Numerical kernels on plain arrays. They know nothing of haloscopes."""
