"""The paper's numbers beside ours, for ``haloscope validate``.

A tolerance is the paper's own error where it gives one. Otherwise it allows for the paper's
rounding, and for the statistical error of a number that it measured or simulated.
"""

from collections.abc import Iterator

import astropy.units as u
import numpy as np
from scipy.special import gammainc

import haloscope as hs
from haloscope import Comparison

_GRAND_BINS = 1.07e5


def comparisons() -> Iterator[Comparison]:
    """Yield every row."""
    yield from method_rows()
    yield from run_rows(hs.analyse("haystac", hs.simulate("haystac")))


def method_rows() -> Iterator[Comparison]:
    """Yield the rows that follow from the method, using a short simulated run at 5.75 GHz."""
    look = hs.diagnostics
    spec = hs.load_spec("haystac", {"interference.average_baseline": False})
    run = hs.simulate(spec, spectra=30)
    result = hs.analyse(spec, run)
    other = hs.load_spec(spec, {"baseline.half_width": 300, "baseline.degree": 6})
    yield Comparison("Filter's 3 dB point, bins", 517, look.cutoff_scale(result), 2)
    for name, found, published in (
        ("", result, (0.98, 0.93, 0.90)),
        (", rescan filter", hs.analyse(other, run), (0.96, 0.83, 0.76)),
    ):
        summary, rebinned = hs.summarise(found), np.sqrt(look.bin_covariances(found)[0][0])
        yield Comparison(f"ξ^r{name}", published[0], rebinned, 0.01)
        yield Comparison(f"ξ{name}", published[1], summary["xi"], 0.02)
        yield Comparison(f"η{name}", published[2], summary["eta"], 0.02)
    simulated = look.standard_against_ideal(result)
    yield Comparison("ξ, standard against ideal Monte Carlo", 0.93, simulated.xi, 0.03)
    yield Comparison("η, standard against ideal Monte Carlo", 0.90, simulated.eta, 0.03)

    merit = look.figures_of_merit(result)
    yield Comparison("Best misalignment range z", 0.7, result.grand.window.misalignment, 0.05)
    yield Comparison("Misalignment attenuation η_m", 0.97, merit.alignment, 0.01)
    improvement, aligned = (
        100 * (float(figure / merit.unweighted) - 1)
        for figure in (merit.maximum_likelihood, merit.aligned)
    )
    note = "F_ML for an aligned axion, over F_uw for the mean one"
    yield Comparison("Gain of ML over unweighted sums, %", 11.5, aligned, 0.5, note)
    yield Comparison(
        "The same, with L̄ in both, %", 11.5, improvement, 0.1, "(eqs. 23, 24)", _ml_improvement()
    )
    yield from _limit_rows(result, spec)


def _limit_rows(result: hs.Result, spec: hs.Spec) -> Iterator[Comparison]:
    """Yield the rows on candidates, other lineshapes and rescans."""
    look = hs.diagnostics
    threshold = result.candidates.threshold
    counts = look.candidates_against_threshold(result, np.array([threshold]))
    scale = _GRAND_BINS / result.grand.covered.sum()
    yield Comparison("Threshold Θ", 3.455, threshold, 0.001)
    yield Comparison(
        "Candidates among independent bins, Ŝ", 29.5, scale * counts.independent[0], 0.2
    )
    yield Comparison("Candidates without their neighbours, S̄", 24, scale * counts.expected[0], 5)

    lab = look.lineshape_mismatch(result, hs.load_spec(spec, lineshape="maxwell-lab").lineshape)
    yield Comparison("ζ₀ for a lab-frame line", 0.69, lab.unfiltered, 0.02)
    note = "the paper's text has 0.83, and its figure's caption 0.84"
    yield Comparison("η for a lab-frame line", 0.83, lab.eta, 0.015, note)
    yield Comparison("ζ for a lab-frame line", 0.64, lab.zeta, 0.02)

    note = "the paper's 2% for misalignment is of the SNR; its eq. 50, a root, gives 1%"
    yield Comparison("Uncertainty of the limit, %", 4, 100 * result.limit.uncertainty, 0.5, note)
    target = hs.rescan_snr(result, 28)
    yield Comparison("Rescan SNR R*_T, for 28 candidates", 5.03, target, 0.005)
    yield Comparison("Rescan threshold Θ*", 3.28, target - 1.645, 0.01, "(eq. 40)", 5.03 - 1.645)
    for coupling, hours in ((2.72, 5.8), (2.03, 17.9)):
        time = hs.rescan_time(result, 5.75 * u.GHz, coupling, 28).to_value(u.h)
        note = "the paper does not give these candidates' Q, C or noise"
        yield Comparison(f"Rescan time τ* at G = {coupling}, h", hours, time, 0.2 * hours, note)
    lower = result.limit.at_confidence(0.9).mean / result.limit.mean
    yield Comparison("Limit at 90% over that at 95%", 0.964, lower, 0.001)


def _ml_improvement() -> float:
    """Return eq. 23 over eq. 24, less 1 and in percent, straight from eqs. 13 and 15."""
    scale = 5.75e6 * (270 / 299792.458) ** 2 / 3
    edges = np.arange(6) + np.linspace(-0.7, 0.3, 1001)[:, None]
    weights = np.diff(gammainc(1.5, np.maximum(edges, 0) / scale)).mean(axis=0)
    return float(100 * (np.sqrt(np.mean(weights**2)) / weights.mean() - 1))


def run_rows(result: hs.Result) -> Iterator[Comparison]:
    """Yield the rows that need the whole simulated run."""
    summary, sample = hs.summarise(result), result.scan.sample
    note = "the simulator is built to give this; the analysis must find it"
    yield Comparison("Simulated run 1: spectra used", 6766, summary["spectra_used"], 10, note)
    flagged = result.scan.survey.flagged[sample.buffer : -sample.buffer].mean()
    yield Comparison("Simulated run 1: IF bins cut, %", 11, 100 * flagged, 1.5, note)
    stages = hs.diagnostics.stage_statistics(result)
    yield Comparison("Simulated run 1: combined spread", 1, stages["combined"].spread, 0.01)
    yield Comparison("Simulated run 1: measured ξ^r", 0.98, stages["rebinned"].spread, 0.01)
    yield Comparison("Simulated run 1: measured ξ", 0.93, summary["xi_measured"], 0.02)
    yield Comparison("Simulated run 1: candidates", 24, summary["candidates"], 15)
    yield Comparison("Simulated run 1: mean limit over KSVZ", 2.3, summary["mean_limit_ksvz"], 0.23)
    time, noise = hs.diagnostics.noise_against_time(result)
    slope = np.polyfit(np.log(time.to_value(u.s)), np.log(noise), 1)[0]
    yield Comparison("Simulated run 1: exponent of σ(τ)", -0.5, slope, 0.02)
