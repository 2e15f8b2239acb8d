"""Digitised voltages, and the spectra that are averaged from them."""
