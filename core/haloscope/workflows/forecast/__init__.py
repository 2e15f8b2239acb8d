"""Planning a scan before it is taken."""
