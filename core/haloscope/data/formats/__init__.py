"""Reading and writing text, tables, HDF5, run files and plans."""
