"""From a finished result to a paper: tables, a data release and a rerun."""
