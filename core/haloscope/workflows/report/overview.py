"""What a report says in words: what was searched, and a paragraph for a paper."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.display import counted, duration, ranges_text, span
from haloscope.data.log.times import period
from haloscope.physics import axion_mass
from haloscope.pipeline.result import Result
from haloscope.pipeline.search.threshold_limit import Limit

_METHODS = {
    "ml": "summed with maximum-likelihood weights for",
    "unweighted": "summed without weights under",
    "wiener": "summed with Wiener weights for",
    "gls": "summed with generalised least-squares weights for",
    "optimal": "whitened against the residual baseline and matched to",
}
_LINES = {
    "maxwell-rest": "a Maxwellian line in the halo's rest frame",
    "maxwell-lab": "a Maxwellian line in the laboratory's frame",
    "n-body": "the N-body line of Lentz et al. (arXiv:1703.06937)",
}


def searched(result: Result) -> dict[str, str]:
    """Return the range, dates, live time and detector. What does not apply is empty."""
    frequency = result.ranges
    times = [
        np.append(log["time"][used], (log["time"] + log["integration_time"])[used])
        for log, used in ((part.log, part.used) for part in result.parts)
        if "time" in log
    ]
    dates = period(np.concatenate(times)) if times else ""
    if dates and len(times) < len(result.parts):
        dates += " (some scans logged none)"
    mass, field = axion_mass(frequency), _setting(result, "detector", "magnetic_field", "T")
    return {
        "frequency": ranges_text(frequency, "THz" if frequency.min() > 1 * u.THz else u.GHz),
        "mass": ranges_text(mass, u.meV if mass.min() > 1 * u.meV else u.ueV),
        "dates": dates,
        "live_time": duration(result.live_time),
        "field": field if result.stacked_limit.coupling.uses_magnet else "",
        "volume": _setting(result, "detector", "volume", "L"),
        "area": _setting(result, "power", "area", "m2"),
    }


def _setting(result: Result, table: str, key: str, unit: str) -> str:
    """Return the range of a quantity over the parts of a search. A column outranks the spec."""
    values = []
    for part in result.parts:
        if key == "magnetic_field" and key in part.log:
            values += part.log[key][part.used].to_value(unit).tolist()
        elif (text := part.provenance.spec[table].get(key)) is not None:
            values.append(Quantity(text).to_value(unit))
    if not values:
        return ""
    ends = [float(f"{v:.4g}") for v in (min(values), max(values))]
    return span(Quantity(ends, unit), unit)


def limits(limit: Limit, model: str, factor: float = 1) -> dict[str, dict[str, Any]]:
    """Return the median and the best limit: its digits, power of ten, and ratio to a model."""
    found = {}
    for which, (physical, relative) in limit.extremes().items():
        digits, power = f"{factor * physical:.2e}".split("e")
        ratio = factor * relative / limit.coupling.benchmarks.get(model, np.nan)
        found[which] = {
            "digits": digits,
            "power": f"{int(power)}".replace("-", "−"),
            "ratio": ratio,
        }
    return found


def methods(result: Result, summary: dict[str, Any]) -> str:
    """Return the procedure with this run's numbers, up to the sentence that gives the limit."""
    settings, scale = result.settings, summary["noise_widening"]
    kind = "simulated power spectra" if summary["simulated"] else "power spectra"
    scans = f" in {len(result.parts)} scans" if result.is_joint else ""
    assumed = settings["halo"]["density"].replace(" / cm3", "/cm³")
    if result.stacked_limit.dark_photon:
        assumed += f" and a {settings['theory'].get('polarisation')} polarisation"
    filters = dict.fromkeys(_filter(part.provenance.spec["baseline"]) for part in result.parts)
    method = _METHODS.get(summary["method"], f"summed by the method {summary['method']} for")
    cuts = ", ".join(f"{count} as {reason}" for reason, count in summary["cuts"].items() if count)
    shape = _LINES.get(summary["lineshape"], f"the lineshape {summary['lineshape']!r}")
    sentences = [
        f"We analysed {summary['spectra_used']:,} of {summary['spectra_read']:,} {kind}{scans}, "
        f"with {duration(result.live_time)} of live time, covering {searched(result)['frequency']}"
        f". We used haloscope {result.provenance.versions['haloscope']} and the procedure of "
        "Brubaker et al. (arXiv:1706.08388).",
        "Signals were injected into these data." if summary["injected"] else "",
        f"The others were cut: {cuts}." if cuts else "",
        f"Each spectrum's baseline was removed with {' or '.join(filters)}.",
        "The residuals were rescaled by the expected signal power over the noise, and combined at "
        f"each frequency. Neighbouring bins were then {method} {shape}.",
        f"Baseline removal and the spectrometer scale the noise by {summary['xi']:.3f} and the "
        f"signal-to-noise ratio by {summary['eta']:.3f} (medians), and we correct for both.",
        f"The measured noise was {scale:.3f} times that predicted, and we use it."
        if scale != 1
        else "",
        f"A threshold of {summary['threshold']:.3f}σ gave "
        f"{counted(summary['candidates'], 'candidate')}, "
        f"where noise alone gives {summary['expected_candidates']:.3g}.",
        _rescans(summary),
        f"We assume a local dark-matter density of {assumed}.",
    ]
    return " ".join(filter(None, sentences))


def _filter(table: dict[str, Any]) -> str:
    if table["name"] != "savitzky-golay":
        return f"the filter {table['name']!r}"
    bins = 2 * table["half_width"] + 1
    return f"a Savitzky-Golay filter of degree {table['degree']} over {bins} bins"


def _rescans(summary: dict[str, Any]) -> str:
    if not summary["statuses"]:
        unsettled = "We exclude nothing beside a candidate, since none has been rescanned."
        return unsettled if summary["open_candidates"] else ""
    counts = ", ".join(f"{n} {status}" for status, n in summary["statuses"].items() if n)
    left = " We exclude nothing beside those that remain." if summary["open_candidates"] else ""
    return f"After rescans they stand as follows: {counts or 'none'}.{left}"
