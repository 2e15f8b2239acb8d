"""Runs, results and plans on disk."""
