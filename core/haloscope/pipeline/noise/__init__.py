"""Measuring a scan's noise, and deciding which noise its limit rests on."""
