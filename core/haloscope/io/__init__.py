"""Reading and writing text, tables and HDF5, with no knowledge of the analysis."""
