"""Sharing work among threads, processes or a cluster. `Executor` is the only way in."""
