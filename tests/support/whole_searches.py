"""Taking a laboratory through a whole search: scan, plan, rescan, veto and fit.

No run is dropped from a count. A run that is not trusted, or is refused, counts as just that.
"""

import dataclasses
import warnings

import astropy.units as u
import numpy as np
from scipy import stats

import haloscope as hs
from laboratory_trials import draw, follow, places, search

# The bins in one simulated scan, and the most axions in it, which bound a search's time.
BINS_IN_A_SCAN, MOST_AXIONS = 400_000, 12
# A strong axion has this many times the power at the limit.
STRONG = 30
# Two stages of 95% each.
CONFIDENCE = 0.95**2


def draw_for_whole_search(seed):
    """Return a random laboratory, with the faults that show in later data or in short runs."""
    lab, random = draw(seed).but(partner=None, systematic=0.0), np.random.default_rng([seed, 3])
    if lab.loaded_q:
        lab = lab.but(spectra=min(lab.spectra, max(BINS_IN_A_SCAN // lab.bins, 12)))
        if random.random() < 0.15:
            lab = lab.but(spectra=5 * int(random.integers(3, 8)), repeats=5, burst=1)
        if random.random() < 0.15:
            lab = lab.but(gain_bump=random.uniform(-0.08, 0.08), bump_period=random.uniform(1, 4))
    # Rounding to 0.01 dB is a step of 0.23%, which the noise must blur.
    if lab.averages < 1e5 and random.random() < 0.2:
        lab = lab.but(decimals=2)
    return lab.but(late_interferer=random.uniform(3, 10) * (random.random() < 0.2))


@dataclasses.dataclass
class Verdicts:
    """What the whole searches of one laboratory came to.

    `kept` is true for each axion at the limit that no trusted result excludes, and `at_the_limit`
    counts those that a trusted result could have excluded.
    """

    trusted: bool = True
    kept: int = 0
    at_the_limit: int = 0
    faults: list = dataclasses.field(default_factory=list)
    remarks: list = dataclasses.field(default_factory=list)

    @property
    def chance(self):
        """The probability that the stated confidence would keep so few."""
        return stats.binom.cdf(self.kept, self.at_the_limit, CONFIDENCE)

    def note_trust(self, name, result):
        self.trusted &= result.trusted
        self.remarks += [f"{name}: {text[:90]}" for text in result.distrust[:1]]
        return result.trusted


class Search:
    """One laboratory, whose scans differ only in their noise and their axions."""

    def __init__(self, lab, seed):
        self.lab, self.random = lab, np.random.default_rng([seed, 4])
        self.history = self.random.integers(2**32)
        band = lab.first[[0, -1]] + np.array([0.3, 0.7]) * lab.bins * lab.bin_width
        heights = np.exp(self.random.uniform(1, 6, lab.tones))
        self.tones = list(zip(self.random.uniform(*band, lab.tones), heights, strict=True))
        self.delay = lab.times[-1] - lab.times[0] + lab.seconds

    def scan(self, axions=()):
        return search(self.lab, self.random, self.history, axions, self.tones)

    def rescan(self, result, axions=(), interferers=()):
        """Return a result after its planned rescan, if it has one."""
        if not (result.trusted and len(result.candidates)):
            return result
        signals = [*axions, *interferers]
        run = follow(self.lab, hs.plan_rescan(result), self.random, signals, delay=self.delay)
        return hs.analyse_rescan(result, run)

    def axions(self, quiet, most, power):
        """Return axions at some excluded frequencies, with this many times the limit's power."""
        index = self.random.permutation(places(self.lab, quiet, self.random))[:most]
        offsets = self.random.uniform(-0.5, 0.5, len(index)) * quiet.grand.step
        coupling = quiet.limit.physical(quiet.limit.sensitivity).value[index] * power**0.5
        return list(zip((quiet.grand.frequency[index] + offsets).value, coupling, strict=True))

    def interferers(self, axions):
        """Return a line a few widths from each axion, as interference in later data."""
        width = max(self.lab.line_quantile(0.9), 2 * self.lab.bin_width)
        apart = width * self.random.uniform(2, 4, len(axions)) * self.random.choice([-1, 1])
        height = self.lab.late_interferer**0.5
        lines = zip(axions, apart, strict=True)
        return [(rest + by, height * coupling) for (rest, coupling), by in lines if height]


def limit_at(result, rest):
    """Return the limit and the sensitivity at a rest frequency; infinite outside the scan."""
    low, high = result.grand.frequency.value[[0, -1]]
    if not low <= rest <= high:
        return np.inf, np.inf
    limit, at = result.limit, result.grand.index(rest * u.Hz)
    return tuple(limit.physical(values).value[at] for values in (limit.bound, limit.sensitivity))


def _without_axions(lab, found):
    quiet = lab.scan()
    final = lab.rescan(quiet)
    if found.note_trust("no axion", final):
        found.faults += [
            f"noise is discovered at {verdict.signal.global_significance:.1f}σ"
            for verdict in final.verdicts
            if verdict.signal and verdict.signal.global_significance > 5
        ]
    return quiet


def _at_the_limit(lab, quiet, found):
    axions = lab.axions(quiet, MOST_AXIONS, 1)
    final = lab.rescan(lab.scan(axions), axions, lab.interferers(axions))
    if found.note_trust("at the limit", final):
        for rest, coupling in axions:
            # The axions can weaken their own run's limit, which then makes no claim on them.
            bound, reached = limit_at(final, rest)
            found.at_the_limit += reached <= 1.02 * coupling
            found.kept += reached <= 1.02 * coupling < bound


def _strong(lab, quiet, found):
    axions = lab.axions(quiet, 1, STRONG)
    final = lab.rescan(lab.scan(axions), axions)
    persistent = any(verdict.status == "persistent" for verdict in final.verdicts)
    if persistent and final.trusted and lab.lab.particle == "axion":
        half = lab.lab.but(field=lab.lab.field / 2)
        run = follow(half, hs.plan_rescan(final), lab.random, axions, delay=3 * lab.delay)
        final = hs.veto(
            final, run.with_columns({"magnetic_field": np.full(len(run), half.field) * u.T})
        )
    if not (found.note_trust("strong", final) and axions):
        return
    ((rest, coupling),) = axions
    distance = np.abs(final.candidates.frequency.value - rest)
    near = distance < 2 * lab.lab.line_quantile(0.99) + 3 * lab.lab.bin_width
    statuses = {final.verdicts[i].status for i in np.flatnonzero(near)} if final.verdicts else {""}
    holes = [hole["frequency_range_hz"] for hole in hs.summarise(final).get("holes", ())]
    if limit_at(final, rest)[0] < coupling:
        found.faults.append("a strong axion is excluded")
    elif not (near.any() or any(low <= rest <= high for low, high in holes)):
        found.faults.append("a strong axion is not listed")
    elif "vetoed" in statuses and "persistent" not in statuses:
        found.faults.append("a strong axion is vetoed")


def whole_searches(lab, seed):
    """Search with no axion, with some at the limit and with a strong one."""
    found, lab = Verdicts(), Search(lab, seed)
    try:
        with warnings.catch_warnings(action="ignore", category=hs.UntrustedWarning):
            if (quiet := _without_axions(lab, found)).trusted:
                _at_the_limit(lab, quiet, found)
                _strong(lab, quiet, found)
    except hs.HaloscopeError as error:
        found.trusted = False
        found.remarks.append(f"refused: {str(error)[:120]}")
    return found
