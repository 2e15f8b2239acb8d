"""The errors that a spec states, and what each does to the SNR."""

from collections.abc import Mapping
from typing import Any

# The power to which each quantity enters the SNR. That of β is 1/(1 + β), at a fixed Q_L.
POWERS: Mapping[str, float] = {
    "magnetic_field": 2,
    "volume": 1,
    "form_factor": 1,
    "loaded_q": 1,
    "coupling": 1,
    "efficiency": 1,
    "noise_temperature": -1,
    "area": 1,
    "boost": 1,
}
# The quantities that do not enter each of the core's power models.
_NOT_USED_BY = {
    "cavity": ("area", "boost"),
    "boost": ("volume", "form_factor", "loaded_q", "coupling"),
}


def snr_errors(spec: Mapping[str, Any], beta: float, *, uses_magnet: bool) -> dict[str, float]:
    """Return each source's fractional error in the SNR, from a spec's table.

    ``[uncertainty]`` states such errors directly. ``[systematics]`` states those of the quantities
    themselves, and takes the place of any entry of the same name.
    """
    powers = {**POWERS, "coupling": 1 / (1 + beta), "magnetic_field": 2 * uses_magnet}
    powers |= dict.fromkeys(_NOT_USED_BY.get(spec["power"].get("name"), ()), 0)
    own = {name: abs(powers[name]) * error for name, error in spec.get("systematics", {}).items()}
    # A budget keeps the name "total" for the sum of its rows.
    stated = {"stated_total" if k == "total" else k: v for k, v in spec["uncertainty"].items()}
    return stated | own
