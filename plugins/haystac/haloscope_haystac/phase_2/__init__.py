"""HAYSTAC's squeezed receiver (Backes et al., arXiv:2008.01853), through the public API alone."""
