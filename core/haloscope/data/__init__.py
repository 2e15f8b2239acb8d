"""What was measured: runs, their columns, plans and cavity fits."""
