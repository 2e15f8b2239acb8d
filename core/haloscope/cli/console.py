"""What the commands print."""

import json
import math
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from haloscope.basics.display import counted
from haloscope.data.cavity_fit import CavityFit
from haloscope.framework.comparison import Comparison
from haloscope.framework.injection import Axion
from haloscope.pipeline.result import Result
from haloscope.results.progress import progress_words
from haloscope.results.summary import headline
from haloscope.results.warning_groups import one_line_each

# The highest candidates are printed; candidates.ecsv has them all.
_LISTED = 3


def print_summary(result: Result, summary: dict[str, Any], written: Path) -> None:
    """Print the answer of an analysis; its warnings go to standard error."""
    cuts = ", ".join(f"{count} {reason}" for reason, count in summary["cuts"].items() if count)
    print(" | ".join([summary["provenance"]["name"], *result.labels]))
    used = f"Used {summary['spectra_used']} of {summary['spectra_read']} spectra"
    print(f"{used} (cut: {cuts})." if cuts else f"{used}.")
    print(
        f"ξ = {summary['xi']:.3f} "
        f"(measured {summary['xi_measured']:.3f} ± {summary['xi_measured_error']:.3f}), "
        f"η = {summary['eta']:.3f}, for the {summary['lineshape']} line."
    )
    print(
        f"Candidates past {summary['threshold']:.3f}: {summary['candidates']} "
        f"({summary['expected_candidates']:.3g} expected from noise)."
    )
    found = result.stacked_candidates
    if result.rescans:
        print("After rescans:", ", ".join(f"{n} {s}" for s, n in summary["statuses"].items()) + ".")
    else:
        for row in np.argsort(-found.excess)[:_LISTED]:
            print(
                f"  {found.frequency[row].to('GHz'):.7f}: {found.excess[row]:.1f}σ"
                + ", an image" * bool(found.image[row : row + 1].any())
            )
    for frequency, verdict in zip(
        result.stacked_candidates.frequency, result.verdicts, strict=False
    ):
        if verdict.advice:
            words = verdict.describe(result.stacked_limit.dark_photon)
            print(f"  {frequency.to('GHz'):.6f} {verdict.status}: {words}")
    print(headline(result))
    if mean := summary[f"mean_limit_{summary['benchmark'].lower()}"]:
        print(f"Mean limit {mean:.3g} × {summary['benchmark']}, including the ends of the scan.")
    stated = result.settings.get("systematics", {})
    for name, error in result.settings["uncertainty"].items():
        if name in ("magnetic_field", "coupling") and name not in stated:
            print(
                f"uncertainty.{name} is an error of {100 * error:g}% in the SNR. For the "
                f"quantity's own error, use systematics.{name}."
            )
    for found in summary["hardware_injections"]:
        at = found["frequency_hz"] / 1e9
        print(f"The injection at {at:.9f} GHz had SNR {found['snr']:.1f} in {found['stage']}.")
    if summary["progress"]:
        print(progress_words(summary["progress"], result))
    if summary["update"]:
        print(_newest_words(summary["update"]))
        print_update_notes(result)
    for note in summary["notes"]:
        print(f"Note: {note}")
    for reason in summary["distrust"]:
        print(f"Not trusted: {reason}", file=sys.stderr)
    for warning in one_line_each(summary["warnings"], "summary.json"):
        print(f"Warning: {warning}", file=sys.stderr)
    print(f"Wrote {written}")


def _newest_words(update: dict[str, Any]) -> str:
    new, run = update["newest"], update["run"]
    if not new["spectra"]:
        return "No spectrum is new."
    words = f"The newest {counted(new['spectra'], 'spectrum', 'spectra')}: "
    if new["scatter"]:
        words += (
            f"σ is {new['scatter']:.3f} of that predicted and the noise is "
            f"{new['noise_temperature_k']:.3g} K; the run has {run['scatter']:.3f} and "
            f"{run['noise_temperature_k']:.3g} K. "
        )
    return words + (f"Cut: {'; '.join(update['cut'])}." if update["cut"] else "None was cut.")


def print_update_notes(result: Result) -> None:
    """Print what the last update has to say, such as which files wait."""
    messages = result.scan.running.messages if result.scan.running else ()
    for note in one_line_each(messages, "summary.json"):
        print(f"Note: {note}")


def print_revealed(result: Result, axions: Iterable[Axion]) -> None:
    """Print each hidden axion, and what the search made of it."""
    statuses = [v.status for v in result.verdicts] or ["a candidate"] * len(
        result.stacked_candidates
    )
    lines = []
    for axion in axions:
        distance = abs(
            result.stacked_candidates.index - result.stacked_grand.index(axion.frequency)
        )
        found = (
            distance.size
            and distance.min()
            <= result.stacked_grand.response_at(
                int(result.stacked_candidates.index[distance.argmin()])
            ).reach
        )
        outcome = statuses[distance.argmin()] if found else "missed"
        strength = result.stacked_limit.coupling.text(axion.coupling)
        lines.append(f"{axion.frequency.to('GHz'):.9f} at {strength}: {outcome}")
    print(*lines or ["No axions were hidden."], sep="\n")


def print_cavity(fit: CavityFit, trace: str, *, as_json: bool) -> None:
    """Print the first fit of a batch, and the trace that it took if there were several."""
    columns = {
        "frequency_hz": fit.frequency.to_value("Hz"),
        "frequency_error_hz": fit.frequency_error.to_value("Hz"),
        "loaded_q": fit.loaded_q,
        "loaded_q_error": fit.loaded_q_error,
        "coupling": fit.coupling,
        "coupling_error": fit.coupling_error,
        "unloaded_q": fit.loaded_q * (1 + fit.coupling),
        "delay_s": fit.delay.to_value("s"),
        "residual": fit.residual,
        "misfit": fit.misfit,
    }
    values = {name: float(v[0]) for name, v in columns.items() if math.isfinite(v[0])}
    if as_json:
        print(json.dumps(values | ({"trace": trace} if trace else {}), indent=2))
    else:
        if trace:
            print(f"{'trace':20}{trace} (--trace chooses another)")
        for name, value in values.items():
            print(f"{name:20}{value:.{12 if name == 'frequency_hz' else 6}g}")
    if values["misfit"] > 3 and values["residual"] > 0.01:
        print(
            f"Warning: the residual is {values['misfit']:.0f} times the noise, so one resonance "
            "does not describe this sweep and the errors are too small.",
            file=sys.stderr,
        )


def print_comparisons(rows: Iterable[Comparison]) -> bool:
    """Print each row as it is computed, and say whether all passed."""
    print(f"{'quantity':50}{'wanted':>9}{'ours':>10}{'tolerance':>11}  verdict")
    verdicts = []
    for row in rows:
        verdicts.append(row.passed)
        numbers = f"{row.published:9.4g}{row.ours:10.4g}{row.tolerance:11.2g}"
        verdict = "pass" if row.passed else "MISS"
        if row.equation is not None:
            verdict += (
                f"  the paper disagrees with its own equation, which gives {row.equation:.3g}"
            )
        print(f"{row.quantity:50}{numbers}  {verdict}  {row.note}".rstrip(), flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} agree.")
    return all(verdicts)
