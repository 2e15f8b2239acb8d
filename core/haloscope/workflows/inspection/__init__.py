"""Describing a user's files, and suggesting a spec for them."""
