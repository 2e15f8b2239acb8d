"""Published figures of the squeezed receiver beside ours, for ``haloscope validate``."""

from collections.abc import Iterator

import astropy.units as u
import numpy as np

import haloscope as hs

# The total transmission, the squeezing in dB, the best β and the gain in scan rate, with vacuum
# noise (Malnou et al., arXiv:1809.06470, who measured 2.12 ± 0.08).
_RATES = ((1.0, 10, 19.1, 6.83), (0.69, 13, 5.19, 2.23), (0.63, 13, 4.43, 1.97))


def comparisons() -> Iterator[hs.Comparison]:
    """Yield every row."""
    yield from rate_rows()
    result = hs.analyse("haystac-2", hs.simulate("haystac-2"))
    median = float(np.median(hs.limit_curve(result, "bayesian").coupling.value)) / 1e-14
    note = "simulated, with nominal values; the published one is of the real data"
    yield hs.Comparison("Phase IIa: 90% Bayesian limit, 10⁻¹⁴/GeV", 1.26, median, 0.2 * 1.26, note)


def rate_rows() -> Iterator[hs.Comparison]:
    """Yield the best β and the gain from squeezing, as `forecast` gives them."""
    for transmission, squeezing, beta, gain in _RATES:
        each, vacuum = transmission**0.5, 1 * u.mK
        noise = {"fridge_temperature": vacuum, "cavity_temperature": vacuum, "later_noise": 0}
        noise |= {"name": "squeezed", "transmission_before": each, "squeezing_db": squeezing}
        settings = {
            "detector": {"magnetic_field": "8 T", "volume": "1.5 L", "efficiency": each},
            "reader.sideband": "both",
            "power": {"loaded_q": 1e4, "coupling": 2, "form_factor": 0.5},
            "noise": noise,
        }
        found = hs.forecast(hs.load_spec("generic", settings), "4.1 GHz", "4.2 GHz", coupling=2)
        case = f"η = {transmission:g}, {squeezing} dB"
        yield hs.Comparison(f"Best β, {case}", beta, found.best_coupling or 0, 0.01 * beta)
        yield hs.Comparison(
            f"Gain in scan rate, {case}", gain, found.squeezing_gain or 0, 0.01 * gain
        )
