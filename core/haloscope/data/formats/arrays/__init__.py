"""Files of named arrays, which may be too large for memory."""
