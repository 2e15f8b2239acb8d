"""A result: its health, provenance, summary, limits and file."""
