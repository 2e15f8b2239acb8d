"""A result's headline numbers, as in summary.json."""

from collections.abc import Sequence
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.checks import messages
from haloscope.basics.display import ranges_text
from haloscope.inference.overall_confidence import overall_confidence
from haloscope.physics import BENCHMARKS
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan, cut_counts
from haloscope.pipeline.search.errors import largest_errors
from haloscope.pipeline.search.threshold_limit import Limit
from haloscope.pipeline.verdicts import STATUSES, VETOED
from haloscope.results.progress import newest, progress


def summarise(result: Result) -> dict[str, Any]:
    """Return the contents of summary.json. A number that does not exist is None.

    Parameters
    ----------
    result
        The analysis.

    Examples
    --------
    The headline numbers of a short simulated run.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> summary = hs.summarise(result)
    >>> summary["spectra_used"], summary["candidates"], round(summary["median_limit_ksvz"], 1)
    (20, 0, 4.0)
    """
    grand, limit, covered = result.stacked_grand, result.stacked_limit, result.stacked_grand.covered
    frequency = grand.frequency.to_value(u.Hz)[covered]
    xi, lab_frame = float(np.median(grand.xi[covered])), _lab_frame(result)
    return {
        "experiment": result.settings["experiment"],
        "simulated": any(record.simulated for record in result.provenances),
        "injected": any(record.injections or record.blind for record in result.provenances),
        "trusted": result.trusted,
        "distrust": result.distrust,
        **_counts(result.parts),
        "grand_bins": int(covered.sum()),
        "frequency_range_hz": [float(frequency[0]), float(frequency[-1])],
        "frequency_ranges_hz": result.ranges.to_value(u.Hz).tolist(),
        "lineshape": limit.lineshape,
        "weights": [round(float(weight), 6) for weight in grand.weights],
        "xi": xi,
        "xi_measured": grand.spread * grand.widening * xi,
        "xi_measured_error": grand.spread_error * grand.widening * xi,
        "eta": float(np.median(grand.eta[covered])),
        "grand_spread": grand.spread * grand.widening,
        "noise_widening": grand.widening,
        "spectrometer": result.settings.get("spectrometer", {"name": "ideal"})["name"],
        "method": result.settings["search"]["method"],
        "drift_knee": grand.knee if np.isfinite(grand.knee) else None,
        "threshold": result.stacked_candidates.threshold,
        "confidence": limit.confidence if result.trusted else None,
        "overall_confidence": overall_confidence(result) if result.trusted else None,
        "candidates": len(result.stacked_candidates),
        "expected_candidates": result.stacked_candidates.expected,
        "benchmark": result.settings["theory"]["benchmark"],
        **_limits(limit),
        "lab_frame": lab_frame,
        "limit_uncertainty": limit.uncertainty,
        "snr_errors": largest_errors(result.parts),
        "open_candidates": int(result.unsettled.sum()),
        "holes": [
            {"frequency_range_hz": [*hole[:2]], "cause": hole.cause} for hole in result.holes
        ],
        "statuses": _status_counts(result) if result.rescans else None,
        "progress": progress(result),
        "update": newest(result),
        "hardware_injections": _hardware_injections(result),
        "scans": scan_records(result),
        "rescans": [_rescan(rescan) for rescan in result.rescans],
        "warnings": messages(result.checks, "warning"),
        "notes": messages(result.checks, "note"),
        "checks": [check.to_dict() for check in result.checks],
        "provenance": dict(result.provenance),
    }


def scan_records(result: Result) -> list[dict[str, Any]]:
    """Return each scan's name, range, noise scale factor, masks and spec."""
    records = []
    for number, (name, part) in enumerate(zip(result.scan_names, result.parts, strict=True)):
        combined, spec = part.combined, dict(part.provenance.spec)
        ends = combined.grid.frequency[combined.weight > 0][[0, -1]]
        records.append(
            {
                "name": name,
                "frequency_range_hz": ends.to_value(u.Hz).tolist(),
                "bin_width_hz": float(combined.grid.bin_width.to_value(u.Hz)),
                "spectra_used": int(part.used.sum()),
                "noise_widening": result.stacked_grand.response(number).widening
                * result.stacked_grand.widening,
                "masks": list(spec.get("masks", ())),
                "spec": spec,
            }
        )
    return records


def _hardware_injections(result: Result) -> list[dict[str, Any]]:
    return [
        {
            "frequency_hz": float(found.frequency.to_value(u.Hz)),
            "stage": f"rescan {number}" if number > 0 else "the scan",
            "start": found.start,
            "stop": found.stop,
            "snr": found.excess,
            "spectra": found.spectra,
            "removed_hz": [float(end.to_value(u.Hz)) for end in (found.low, found.high)],
        }
        for number, scan in enumerate(result.scans, 1 - len(result.parts))
        for found in scan.hardware_injections
    ]


def _status_counts(result: Result) -> dict[str, int]:
    statuses = (*STATUSES, VETOED) if any(v.veto for v in result.verdicts) else STATUSES
    return {status: sum(v.status == status for v in result.verdicts) for status in statuses}


def _limits(limit: Limit) -> dict[str, Any]:
    found: dict[str, Any] = {"particle": limit.particle}
    extremes, models = limit.extremes(), limit.coupling.benchmarks
    for model in BENCHMARKS:
        known = extremes and model in models
        found[f"mean_limit_{model.lower()}"] = limit.mean / models[model] if known else None
    for which in ("median", "best"):
        physical, relative = extremes.get(which, (None, None))
        found[f"{which}_limit_ksvz"] = relative if models else None
        found[f"{which}_limit_{limit.column}"] = physical
    return found


def _lab_frame(result: Result) -> dict[str, Any] | None:
    """Return the limits for the lab-frame line, if the search took the laboratory to be at rest."""
    if (factor := result.lab_frame_factor) is None:
        return None
    limit = attrs.evolve(
        result.stacked_limit, sensitivity=factor * result.stacked_limit.sensitivity
    )
    return {"lineshape": "maxwell-lab", "factor": factor, **_limits(limit)}


def _counts(scans: Sequence[Scan]) -> dict[str, Any]:
    """Return what is counted in spectra and their bins, over all the parts of a search."""
    return {
        "spectra_read": sum(len(scan.used) for scan in scans),
        "spectra_used": sum(int(scan.used.sum()) for scan in scans),
        "cuts": cut_counts(scans),
        "flagged_if_bins": sum(int(scan.survey.flagged.sum()) for scan in scans),
        "outlier_bins": sum(int(np.nansum(scan.log["outliers"].value)) for scan in scans),
        "narrow_lines": sum(len(scan.narrow_lines or ()) for scan in scans),
        "dead_bins": sum(int(np.nansum(scan.log["dead_bins"].value[scan.used])) for scan in scans),
        "combined_bins": sum(int(np.count_nonzero(scan.combined.weight)) for scan in scans),
        "combined_chi2": sum(scan.residual_chi2 for scan in scans),
        "weighted_chi2": sum(float((scan.combined.excess**2).sum()) for scan in scans),
    }


def _rescan(rescan: Rescan) -> dict[str, Any]:
    scan, grand = rescan.scan, rescan.stacked_grand
    return {
        "spectra_read": len(scan.used),
        "spectra_used": int(scan.used.sum()),
        "cuts": dict(scan.cuts),
        "target_snr": rescan.target_snr,
        "xi": float(np.median(grand.xi[grand.covered])),
        "eta": float(np.median(grand.eta[grand.covered])),
        "grand_spread": grand.spread,
        "provenance": dict(rescan.provenance),
    }


def headline(result: Result) -> str:
    """Return the limit in one sentence."""
    figures = result.stacked_limit.figures(result.settings["theory"]["benchmark"])
    if not figures:
        return "Nothing is excluded: every bin lies beside an open candidate."
    low, high = result.ranges[0].to_value(u.GHz)
    digits = int(np.clip(2 - np.floor(np.log10(max(high - low, 1e-9))), 3, 9))
    where = f"from {low:.{digits}f} to {high:.{digits}f} GHz"
    if len(result.ranges) > 1:
        where = f"over {ranges_text(result.ranges, u.GHz)}"
    limits = f"Median limit {figures['median']} and best {figures['best']}"
    return f"{limits}, {where}, {confidence_words(result)}."


def confidence_words(result: Result) -> str:
    """Return what a limit's confidence is, and what it covers."""
    if not result.trusted:
        return "NOT TRUSTED, and with no stated confidence"
    words = f"at {100 * result.stacked_limit.confidence:g}% confidence"
    if result.rescans:
        words += f" in each stage, and {overall_confidence(result):.1%} over scan and rescans"
    return words
