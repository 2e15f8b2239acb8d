"""A result's limit in the forms that are published."""
