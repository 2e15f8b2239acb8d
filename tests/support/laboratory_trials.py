"""Drawing a laboratory at random, and counting the axions that its limit would have missed."""

import dataclasses
import warnings

import astropy.units as u
import attrs
import numpy as np
from scipy import stats

import haloscope as hs
from laboratory import YEAR, Laboratory

# The bins in one simulated run, which bounds its time and memory.
BINS_IN_A_RUN = 1_000_000


def draw(seed):
    """Return a random laboratory. Every feature that can change a limit belongs in this draw."""
    random = np.random.default_rng([seed, 0])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def pick(**chances):
        return str(random.choice(list(chances), p=list(chances.values()))).replace("_", "-")

    dish = random.random() < 0.15
    lab = Laboratory(
        frequency=between(1e4, 1e7) if random.random() < 0.1 else between(3e8, 4e10),
        loaded_q=None if dish else between(5e3, 3e5 if random.random() < 0.85 else 3e7),
        beta=between(0.5, 6),
        lineshape=pick(maxwell_lab=0.45, maxwell_rest=0.2, n_body=0.2, cold_flow=0.15),
        particle=pick(axion=0.75, dark_photon=0.25),
        method=pick(ml=0.55, optimal=0.25, unweighted=0.06, wiener=0.07, gls=0.07),
        spectrometer=pick(ideal=0.6, hann=0.28, swept=0.12),
        averages=round(between(1, 300) if random.random() < 0.3 else between(3e3, 1e7)),
        common_grid=random.random() < 0.7,
    )
    if lab.spectrometer == "hann" and lab.averages < 3000:
        lab = lab.but(averages=min(lab.averages, 12))
    lab = with_geometry(lab, between(0.15, 25), random.uniform(0.2, 0.6))

    receiver = "dish" if dish else pick(flat=0.2, hot=0.3, cold=0.15, cable=0.2, parametric=0.15)
    lab = lab.but(logged=pick(on_resonance=0.45, off_resonance=0.45, every_bin=0.1))
    lab = lab.but(
        declared=random.random() < 0.7,
        **{
            "flat": {},
            "hot": {"t_cavity": between(0.2, 1)},
            "cold": {"t_termination": between(0.2, 0.6)},
            "cable": {"t_backward": between(0.03, 0.3), "cable_period": between(30, 1000)},
            "parametric": {
                "amplifier_width": between(2, 10),
                "t_second_stage": between(0.02, 0.15),
                "t_cavity": between(0.15, 0.4),
                "logged": "every-bin",
            },
            "dish": {"standing_wave": random.uniform(0, 0.3), "logged": "table"},
        }[receiver],
    )
    if random.random() < 0.6:
        errors = random.random(3) * [0.03, 0.05, 0.03]
        lab = lab.but(centre_error=errors[0], q_error=errors[1], temperature_error=errors[2])
    if random.random() < 0.5:
        drifts = random.uniform(-1, 1, 3) * [0.02, 0.15, 0.4]
        lab = lab.but(gain_jitter=abs(drifts[0]), gain_drift=drifts[1], gain_step=drifts[2])
    if random.random() < 0.25:
        bursts = int(random.integers(1, max(2, lab.spectra // 20)))
        lab = lab.but(interfered=between(0.05, 0.4), interference=between(0.3, 3), burst=bursts)
    if random.random() < 0.2:
        lab = lab.but(tones=int(random.integers(1, 30)))
    if random.random() < 0.15 and lab.seconds * lab.spectra < 0.1 * YEAR:
        lab = lab.but(duration=random.uniform(0.1, 1) * YEAR)
        lab = lab.but(
            orbital_speed=random.uniform(5e3, 29e3) * (lab.lineshape == "cold-flow") * dish
        )
    if random.random() < 0.15:
        lab = lab.but(partner=draw_partner(lab, random))
    if random.random() < 0.2 and not dish:
        lab = lab.but(t_cavity_jitter=random.uniform(0, 0.05))
    if random.random() < 0.2 and not dish:
        lab = lab.but(ripple=between(3e-4, 3e-3), ripple_period=between(4, 30))
        lab = lab.but(ripple_turns=random.uniform(0, 2), ripple_jump=random.uniform(0, 0.5))
    if random.random() < 0.2 and receiver in ("flat", "hot", "cold"):
        lab = lab.but(folded=True, squeezing=between(0.2, 1), tones=0)
    if random.random() < 0.2 and not lab.partner:
        lab = lab.but(systematic=between(0.05, 0.3))
    if lab.folded and random.random() < 0.5:
        lab = lab.but(lo_offset=random.uniform(-0.25, 0.25) * lab.bins * lab.bin_width)
    return lab


def draw_partner(lab, random):
    """Return another detector for the same signal, whose scan overlaps that of `lab`."""
    span = lab.first[-1] - lab.first[0] + 0.5 * lab.bins * lab.bin_width
    partner = Laboratory(
        frequency=lab.frequency + random.uniform(-0.3, 0.8) * span,
        loaded_q=lab.loaded_q,
        lineshape=lab.lineshape,
        particle=lab.particle,
        averages=lab.averages * 10,
        size=float(np.exp(random.uniform(-2, 0))),
        field=random.uniform(4, 9),
        grid_offset=random.random(),
    )
    return with_geometry(partner, float(np.exp(random.uniform(-1.5, 3))))


def with_geometry(lab, bins_a_line, step=0.3):
    """Return the laboratory with bins, spectra and tunings that suit its cavity and its line."""
    line = 1 / lab.coherence_time
    halo = 1.3e-6 * lab.frequency
    span = max(6 * lab.linewidth, 100 * halo) if lab.loaded_q else 3000 * halo
    width = max(line / bins_a_line, span / (2**14 if lab.loaded_q else 2**16))
    bins = int(max(span / width, 512 if lab.loaded_q else 16384))
    spectra = int(np.clip(BINS_IN_A_RUN // bins, 12, 1200 if lab.loaded_q else 24))
    step = max(step, 0.31 * line / lab.linewidth) if lab.loaded_q else 0
    # No spectrum lasts longer than a day.
    lab = lab.but(averages=min(lab.averages, max(round(86400 * width), 1)))
    return lab.but(bin_width=width, bins=bins, spectra=spectra, step=step)


@dataclasses.dataclass
class Outcome:
    """Whether each axion at the limit was found, its excess, and the result without axions."""

    lab: Laboratory
    found: np.ndarray
    excess: np.ndarray
    quiet: hs.Result

    @property
    def chance(self):
        """The probability that a true 95% limit would find so few."""
        return stats.binom.cdf(self.found.sum(), len(self.found), 0.95)

    @property
    def chance_of_candidates(self):
        """The probability that noise would give so many candidates."""
        candidates = self.quiet.candidates
        return stats.poisson.sf(len(candidates) - 1 - 3 * self.lab.tones, candidates.expected)

    def __str__(self):
        fraction = self.found.sum() / max(len(self.found), 1)
        found, trust = self.quiet.candidates, "trusted" if self.quiet.trusted else "NOT TRUSTED"
        return (
            f"{fraction:.1%} of {len(self.found)} found, {len(found)} false candidates "
            f"for {found.expected:.1f}, {trust}: {self.lab}"
        )


def search(lab, random, history=0, axions=(), tones=(), **settings):
    """Record a run and analyse it. If the laboratory has a partner, join their results."""
    result = hs.analyse(lab.spec(**settings), lab.record(random, history, axions, tones))
    if lab.partner is None:
        return result
    return hs.join_results([result, search(lab.partner, random, history, axions, **settings)])


def follow(lab, plan, random, axions=(), rows=slice(None), delay=0.0):
    """Return the spectra that the `rows` of a rescan's plan ask for, after a `delay` in s."""
    runs = []
    for i in np.arange(len(plan))[rows]:
        tuned = lab.but(
            parked=plan.cavity_frequency[i].to_value(u.Hz),
            spectra=plan.spectra[i],
            repeats=plan.spectra[i],
            averages=max(round(plan.time_per_spectrum[i].to_value(u.s) * lab.bin_width), 1),
            lo_step=plan.lo_step[i].to_value(u.Hz),
            duration=0,
            delay=delay,
        )
        runs.append(tuned.record(random, random.integers(2**32), axions))
        delay += tuned.spectra * tuned.seconds
    return hs.join_runs(runs)


def trial(lab, count, seed=0, most_runs=25, strength=1, **settings):
    """Set a limit on noise alone, then record runs with axions at that limit and count them.

    `strength` multiplies the axions' couplings.
    """
    random = np.random.default_rng([seed, 1])
    band = (
        lab.first[0] + 0.3 * lab.bins * lab.bin_width,
        lab.first[-1] + 0.7 * lab.bins * lab.bin_width,
    )
    tones = list(
        zip(random.uniform(*band, lab.tones), np.exp(random.uniform(1, 6, lab.tones)), strict=True)
    )
    found, excesses, history = [], [], random.integers(2**32)
    with warnings.catch_warnings(action="ignore", category=hs.UntrustedWarning):
        quiet = search(lab, random, history, (), tones, **settings)
        limit = hs.limit_curve(quiet, systematics=bool(lab.systematic)).coupling.value
        stride = 1
        for _ in range(most_runs + 2 if quiet.trusted else 1):
            index = places(lab, quiet, random)[::stride]
            rest = (
                quiet.grand.frequency[index]
                + random.uniform(-0.5, 0.5, len(index)) * quiet.grand.step
            ).value
            true = (
                np.maximum(random.normal(1, lab.systematic, len(index)), 0) if lab.systematic else 1
            )
            axions = list(zip(rest, strength * limit[index] * true**0.5, strict=True))
            loud = search(lab, random, history, axions, tones, **settings)
            # Another filter may search a narrower range. An axion beyond it is not excluded.
            ends = loud.grand.frequency.value[[1, -2]]
            at = loud.grand.index(np.clip(rest, *ends) * u.Hz)
            if quiet.trusted and has_changed(quiet, loud, index, at):
                # The axions are not at the limit of this analysis, so they say nothing about it.
                # Many of them can change it as one would not, so the next run has fewer.
                stride *= max(min(len(index) // 4, 8), 1)
                continue
            found += (loud.limit.open[at] | (rest != np.clip(rest, *ends))).tolist()
            excesses.append(np.max([loud.grand.excess[at + step] for step in (-1, 0, 1)], axis=0))
            if len(found) >= count or len(excesses) == most_runs:
                break
    return Outcome(lab, np.array(found, bool), np.concatenate([[], *excesses]), quiet)


def has_changed(quiet, loud, index, at):
    """Say whether a run with axions in bins `at` was filtered or scaled to a weaker limit."""
    ratios = (quiet.limit.sensitivity[index] / loud.limit.sensitivity[at]) ** 2
    if not len(index):
        return False
    if filters(loud) != filters(quiet):
        # Another filter can have the same average depth, and a ripple with another phase.
        return np.quantile(ratios, 0.25) < 0.97
    return np.median(ratios) < (0.97 if loud.grand.widening > 1.03 * quiet.grand.widening else 0.9)


def filters(result):
    return [part.provenance.spec["baseline"] for part in result.parts]


def matched_snr(lab, rest, coupling):
    """Return the SNR of a matched filter that knows the baseline and the true noise."""
    rows, bins, line = lab.line(rest, coupling, parts := lab.parts_of_a_bin())
    noise = lab.temperature(lab.first[rows] + bins * lab.bin_width, lab.tunings[rows])
    return (
        np.linalg.norm(line.reshape(*bins.shape, parts).mean(axis=-1) / noise) * lab.averages**0.5
    )


def kept_snr(lab, seed=0, **settings):
    """Return the mean rise in excess from faint axions, over a matched filter's and the predicted.

    The axions multiply the very same noise, so the rise has no statistical error.
    """
    random, spec = np.random.default_rng([seed, 2]), lab.spec(**settings)
    run = lab.record(random)
    quiet = hs.analyse(spec, run)
    grand, index = quiet.grand, places(lab, quiet, random)[1:-1]
    rest = (grand.frequency[index] + random.uniform(-0.5, 0.5, len(index)) * grand.step).value
    strength = 0.7 * quiet.limit.sensitivity
    coupling, power = quiet.limit.physical(strength).value[index], np.array(run.power)
    for axion in zip(rest, coupling, strict=True):
        rows, bins, line = lab.line(*axion, parts := lab.parts_of_a_bin())
        noise = lab.temperature(lab.first[rows] + bins * lab.bin_width, lab.tunings[rows])
        power[rows, bins] *= 1 + line.reshape(*bins.shape, parts).mean(axis=-1) / noise
    loud = hs.analyse(spec, attrs.evolve(run, power=power)).grand
    rise = loud.excess[loud.index(rest * u.Hz)] - grand.excess[index]
    ideal = [matched_snr(lab, *axion) for axion in zip(rest, coupling, strict=True)]
    return np.mean(rise / ideal), np.mean(rise / (grand.snr[index] * strength[index] ** 2))


def places(lab, quiet, random):
    """Return excluded bins of useful depth, so far apart that axions in them do not interact."""
    grand, bound = quiet.grand, quiet.limit.bound
    width = max(lab.bin_width, lab.partner.bin_width if lab.partner else 0)
    apart = max(20 * lab.line_quantile(0.9), 60 * width, 30 * grand.step.value)
    apart = apart / grand.step.value
    index = np.arange(random.uniform(0, apart), len(bound) - 3 * apart / 2, 1.5 * apart)
    index = (index + random.uniform(0, apart / 2, len(index))).astype(int)
    return index[bound[index] < 2 * np.quantile(quiet.limit.sensitivity[grand.covered], 0.2)]


def _named_laboratories():
    cavity = Laboratory(spectra=400)
    dish = Laboratory(loaded_q=None, bins=65536, spectra=12, bin_width=1000.0)
    narrow = Laboratory(loaded_q=2.5e5, spectra=1200, bins=1024, t_backward=0.15, cable_period=60)
    narrow = narrow.but(centre_error=0.03, q_error=0.05, logged="on-resonance")
    return {
        "high Q": narrow,
        "varying cavity": narrow.but(t_cavity=0.4, t_cavity_jitter=0.05),
        "folded": cavity.but(folded=True, lo_step=700, t_cavity=0.6),
        "folded and squeezed": cavity.but(folded=True, squeezing=0.2, beta=6, t_added=0.03),
        "folded, few averages": cavity.but(folded=True, averages=8, bin_width=4e3, bins=512),
        "systematic error": cavity.but(systematic=0.3),
        "drifting ripple": cavity.but(ripple=1e-3, averages=1e6),
        "flat receiver": cavity,
        "hot cavity": cavity.but(t_cavity=0.6),
        "cold cavity": cavity.but(t_termination=0.6, logged="on-resonance"),
        "reflecting cable": cavity.but(t_backward=0.15, cable_period=60),
        "parametric amplifier": cavity.but(
            amplifier_width=2, t_second_stage=0.1, logged="every-bin"
        ),
        "standing wave": dish.but(standing_wave=0.3, logged="table"),
        "steady interference": cavity.but(interfered=0.3),
        "bursts of interference": cavity.but(interfered=0.3, burst=12),
        "five averages": dish.but(averages=5, bin_width=3e4, spectra=4, bins=32768),
        "few coherence times": dish.but(frequency=1e3, bin_width=1e-3, averages=3, spectra=1),
        "moving line": dish.but(
            lineshape="cold-flow",
            duration=YEAR / 2,
            orbital_speed=2.9e4,
            bin_width=50.0,
            spectra=16,
        ),
    }


# Laboratories that each have one difficulty.
NAMED = _named_laboratories()
