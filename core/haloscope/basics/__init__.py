"""Errors, units, checked fields, numerics, and map and reduce. There is no physics here."""
