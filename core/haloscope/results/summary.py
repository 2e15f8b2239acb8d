"""A result's headline numbers, as in summary.json."""

from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.inference.lab_frame import lab_frame_factor
from haloscope.inference.overall_confidence import overall_confidence
from haloscope.inference.systematics import largest_errors
from haloscope.physics import BENCHMARKS
from haloscope.pipeline.result import Rescan, Result
from haloscope.pipeline.scan import Scan, cut_counts
from haloscope.pipeline.search.exposure import exposure_note
from haloscope.pipeline.search.threshold_limit import Limit
from haloscope.pipeline.verdicts import STATUSES, VETOED
from haloscope.results.health import all_warnings
from haloscope.results.progress import newest, progress

# A signal whose relative variance is over this weakens a limit by more than 2%.
_FLUCTUATING = 0.005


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
    grand, limit, covered = result.grand, result.limit, result.grand.covered
    frequency = grand.frequency.to_value(u.Hz)[covered]
    xi, lab_frame = float(np.median(grand.xi[covered])), _lab_frame(result)
    return {
        "experiment": result.settings["experiment"],
        "simulated": any(record.simulated for record in result.provenances),
        "injected": any(record.injections or record.blind for record in result.provenances),
        "trusted": result.trusted,
        "distrust": result.distrust,
        **_counts([part.scan for part in result.parts]),
        "grand_bins": int(covered.sum()),
        "frequency_range_hz": [float(frequency[0]), float(frequency[-1])],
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
        "threshold": result.candidates.threshold,
        "confidence": limit.confidence if result.trusted else None,
        "overall_confidence": overall_confidence(result) if result.trusted else None,
        "candidates": len(result.candidates),
        "expected_candidates": result.candidates.expected,
        "benchmark": result.settings["theory"]["benchmark"],
        **_limits(limit),
        "lab_frame": lab_frame,
        "limit_uncertainty": limit.uncertainty,
        "snr_errors": largest_errors(result.parts),
        "open_candidates": int(result.unsettled.sum()),
        "statuses": _status_counts(result) if result.rescans else None,
        "progress": progress(result),
        "update": newest(result),
        "hardware_injections": _hardware_injections(result),
        "scans": scan_records(result),
        "rescans": [_rescan(rescan) for rescan in result.rescans],
        "warnings": all_warnings(result),
        "notes": [
            *dict.fromkeys(note for part in result.parts for note in part.scan.notes),
            *_search_notes(result),
            *([_lab_frame_note(result, lab_frame["factor"])] if lab_frame else []),
        ],
        "provenance": dict(result.provenance),
    }


def scan_records(result: Result) -> list[dict[str, Any]]:
    """Return each scan's name, range, noise scale factor, masks and spec."""
    records = []
    for number, (name, part) in enumerate(zip(result.scan_names, result.parts, strict=True)):
        combined, spec = part.scan.combined, dict(part.provenance.spec)
        ends = combined.grid.frequency[combined.weight > 0][[0, -1]]
        records.append(
            {
                "name": name,
                "frequency_range_hz": ends.to_value(u.Hz).tolist(),
                "bin_width_hz": float(combined.grid.bin_width.to_value(u.Hz)),
                "spectra_used": int(part.scan.used.sum()),
                "noise_widening": result.grand.response(number).widening * result.grand.widening,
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
    factor = lab_frame_factor(result) if result.limit.extremes() else None
    if factor is None:
        return None
    limit = attrs.evolve(result.limit, sensitivity=factor * result.limit.sensitivity)
    return {"lineshape": "maxwell-lab", "factor": factor, **_limits(limit)}


def _lab_frame_note(result: Result, factor: float) -> str:
    physical, relative = result.limit.extremes()["median"]
    model = result.settings["theory"]["benchmark"]
    return (
        "This limit takes the laboratory to be at rest in the galaxy. For the halo as the Earth "
        f"sees it (lineshape maxwell-lab), the limit is {factor - 1:.0%} weaker, with the median "
        f"{result.limit.coupling.limit_text(factor * physical, factor * relative, model)}."
    )


def _counts(scans: list[Scan]) -> dict[str, Any]:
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


def _search_notes(result: Result) -> list[str]:
    notes, before = [], result.provenance.searched_again
    if before and before["rescans"] and not result.rescans:
        notes.append(
            "This is a new search of a result that had rescans. Its candidates are new and open; "
            "`haloscope rescan run` judges them on the same rescan data."
        )
    if result.provenance.filter_chosen_for not in (None, result.settings["lineshape"]):
        notes.append(
            "The filter's width was chosen for the first lineshape. The limit allows for that, but "
            "an analysis of the spectra would choose a new width, and may be more sensitive."
        )
    notes += noise_scale_notes(result)
    if (own := result.grand.fluctuations) and (
        variance := np.median(own.signal[result.grand.covered])
    ) > _FLUCTUATING:
        notes.append(
            f"Each frequency was observed for about {1 / variance:.2g} coherence times, so a "
            f"signal's power would vary by {np.sqrt(variance):.0%}. The limit allows for that."
        )
    if result.grand.orbital_loss:
        notes.append(
            "The Earth's orbit may have moved the line while the data were taken. The limit allows "
            f"for the loss of up to {result.grand.orbital_loss:.0%} of the SNR."
        )
    if before and any(scan.narrow_lines for scan in result.scans):
        notes.append(
            "The narrow lines were masked for the first lineshape searched. To search their bins "
            "for a narrower one, analyse the spectra again."
        )
    if result.limit.exposure.size:
        notes.append(exposure_note(result))
    if result.limit.scatter:
        notes.append(
            "The bins are so wide that the SNR depends on an axion's offset within a bin. The "
            f"limit is {np.sqrt(result.limit.margin) - 1:.1%} weaker, to keep its confidence."
        )
    if result.grand.whitened:
        if not np.isfinite(result.grand.knee):
            notes.append("Too little data to measure the residual baseline; it is taken as none.")
        elif before and result.scan.combined.wide is None:
            notes.append(
                "The search whitened the stored combined spectrum. From the spectra it can "
                "widen a Savitzky-Golay filter, and gains a few per cent more."
            )
    return notes


def noise_scale_notes(result: Result) -> list[str]:
    """Say by how much, and why, each scan's noise was not taken as predicted."""
    notes: list[str] = []
    for number, grand in enumerate(result.grands):
        notes += grand.noise.parts if grand.noise else ()
        if grand.noise and grand.noise.reasons:
            factor = grand.widening * grand.noise.correlated
            effect = (
                f"The limit on the coupling is {np.sqrt(factor) - 1:.1%} weaker for it."
                if factor >= 1
                else "The threshold follows it."
            )
            subject = f"Rescan {number}: the noise" if number else "The noise"
            cause = f"because {', and '.join(grand.noise.reasons)}"
            notes.append(
                f"{subject} is taken as {factor:.3f} times that predicted, {cause}. {effect}"
            )
    return notes


def _rescan(rescan: Rescan) -> dict[str, Any]:
    scan, grand = rescan.scan, rescan.grand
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
    figures, grand = result.limit.figures(result.settings["theory"]["benchmark"]), result.grand
    if not figures:
        return "Nothing is excluded: every bin lies beside an open candidate."
    low, high = grand.frequency[grand.covered][[0, -1]].to_value(u.GHz)
    digits = int(np.clip(2 - np.floor(np.log10(max(high - low, 1e-9))), 3, 9))
    return (
        f"Median limit {figures['median']} and best {figures['best']}, "
        f"from {low:.{digits}f} to {high:.{digits}f} GHz, {confidence_words(result)}."
    )


def confidence_words(result: Result) -> str:
    """Return what a limit's confidence is, and what it covers."""
    if not result.trusted:
        return "NOT TRUSTED, and with no stated confidence"
    words = f"at {100 * result.limit.confidence:g}% confidence"
    if result.rescans:
        words += f" in each stage, and {overall_confidence(result):.1%} over scan and rescans"
    return words
