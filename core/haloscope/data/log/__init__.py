"""A run's log: its columns, their names and times, and the side logs that fill them."""
