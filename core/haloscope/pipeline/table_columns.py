"""The columns that several output tables have in common."""

from astropy.units import Quantity

from haloscope.data.formats.text.ecsv import Column


def frequency_column(frequency: Quantity) -> Column:
    """Return the column of rest frequencies."""
    return Column("frequency", frequency.to_value("Hz"), "%.3f", "axion rest frequency", "Hz")


def coupling_column(name: str, coupling: Quantity, description: str) -> Column:
    """Return a column of couplings, with their unit."""
    return Column(name, coupling.value, "%.6e", description, str(coupling.unit))
