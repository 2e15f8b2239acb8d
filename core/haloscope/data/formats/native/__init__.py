"""The run, result and plan files that haloscope writes."""
