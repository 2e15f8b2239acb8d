"""What the second pass measures besides the combined spectrum."""
