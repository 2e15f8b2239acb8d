"""Rescans (section IX of the paper): planning them, and judging the candidates."""
