"""From the combined spectrum to candidates and a limit."""
