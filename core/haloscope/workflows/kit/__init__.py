"""The kit for plugin authors: a template, and checks."""
