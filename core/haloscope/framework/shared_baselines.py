"""Shared baselines: models of what a run's spectra have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import PluginError
from haloscope.basics.numerics import kernels, savgol
from haloscope.basics.parallel.executor import Executor
from haloscope.data.folding import Sidebands
from haloscope.data.run import Run, Spectra
from haloscope.framework.models import Model
from haloscope.framework.spec import Spec

# The stages at which models are fitted. Those that follow the cavity are fitted before the search
# for spurs, which would otherwise cut the cavity. The others are fitted to the averages in IF.
CAVITY, RECEIVER, AVERAGE, DRIFT = range(4)


def _none() -> Array:
    return np.zeros(0)


@attrs.frozen(kw_only=True, eq=False)
class SharedShape:
    """What a shared baseline found. Every spectrum is divided by `level` and by `varying`.

    Attributes
    ----------
    level
        A shape that is fixed in IF, with a value for each of the bins ``WholeRun.surveyed``.
        Rescans are divided by it too.
    varying
        A shape that differs between spectra. It is called with a batch of them, and the number of
        each one's first bin there, counted from its lowest frequency.
    columns
        Quantities to add to the log, for a model that is fitted at the cavity's stage.
    cuts
        For such a model too: by reason, true for each spectrum of the run whose shape is unknown.
    absorbed, absorbed_noise
        Centred kernels, by lag in bins: what the division takes from a signal in the combined
        spectrum, and from the covariance of its noise. By default the second follows from the
        first, as it does for a linear estimate.
    notes
        Sentences on what was done, for the summary and the report.
    """

    level: Array | None = None
    varying: Callable[[Spectra, Array], Array] | None = None
    columns: Mapping[str, Quantity] = attrs.field(factory=dict)
    cuts: Mapping[str, Array] = attrs.field(factory=dict)
    absorbed: Array = attrs.field(factory=lambda: np.zeros(1))
    absorbed_noise: Array = attrs.field()
    notes: Sequence[str] = ()

    @absorbed_noise.default
    def _from_signal(self) -> Array:
        return kernels.add(2 * self.absorbed, -kernels.convolve(self.absorbed, self.absorbed))


@attrs.frozen(kw_only=True, eq=False)
class WholeRun:
    """What a shared baseline is fitted to. At the cavity's stage, the averages are still empty.

    Attributes
    ----------
    run, spec, rows
        The calibrated run, its resolved spec, and the spectra that no cut removed.
    line, cavity
        The widths of an axion's line and of the cavity, in bins.
    executor
        Where any further pass over the spectra should run.
    surveyed
        The bins of a spectrum, with RF rising, that the following arrays span.
    mean, spurs
        The mean spectrum, divided by the shapes found so far; and true where it must be ignored.
    by_time, by_time_sigma
        The same mean for groups of consecutive spectra, if a model asks for `time_groups`; and the
        fractional noise of one bin in each.
    dwell
        The largest fraction of the exposure that was taken at one LO setting.
    overlap
        A kernel: the fraction of the mean in which one spectrum's axion lies, shifted by each lag.
    """

    run: Run
    spec: Spec
    rows: Array
    line: float
    cavity: float
    executor: Executor
    surveyed: slice = attrs.field(factory=lambda: slice(0, 0))
    mean: Array = attrs.field(factory=_none)
    spurs: Array = attrs.field(factory=_none)
    by_time: Array = attrs.field(factory=lambda: np.zeros((0, 0)))
    by_time_sigma: Array = attrs.field(factory=_none)
    dwell: float = 1.0
    overlap: Array = attrs.field(factory=lambda: np.ones(1))

    def smoothed_mean(self, half_width: int, degree: int) -> Array:
        """Return the mean through a Savitzky-Golay filter that ignores the spurs."""
        sidebands = Sidebands.of(self.run.log)
        side = sidebands.one_side(self.run, self.surveyed)
        level = savgol.smooth(self.mean[None, side], self.spurs[None, side], half_width, degree)
        return sidebands.to_rf(level[0], len(self.mean))

    def from_mean(self, level: Array, kernel: Array) -> SharedShape:
        """Return a `level` that was made by smoothing the mean with `kernel`, with its losses."""
        absorbed = kernels.convolve(kernel, self.overlap)
        noise = kernels.add(2 * absorbed, -kernels.convolve(kernel, absorbed))
        return SharedShape(level=level, absorbed=absorbed, absorbed_noise=noise)


class SharedBaseline(Model, ABC):
    """A shape that is fitted to the whole run, and divides every spectrum before its own filter.

    Attributes
    ----------
    stage
        Models are fitted in the order of this number. Set it to 0 for a shape that follows the
        cavity, and is fitted to the spectra themselves. The default, 1, comes before the average
        baseline.
    time_groups
        The number of groups that it needs in ``WholeRun.by_time``.
    """

    kind = "shared_baseline"
    stage: ClassVar[int] = RECEIVER
    time_groups: ClassVar[int] = 0

    @abstractmethod
    def fit(self, whole: WholeRun) -> SharedShape | None:
        """Return the shape and what it absorbs, or None if this run needs none."""


def shared_models(spec: Spec) -> list[SharedBaseline]:
    """Return the shared baselines that a spec uses, in the order in which they are fitted."""
    find = spec.registry.find
    usual = {name: find("shared_baseline", name)() for name in _ALWAYS}
    models = (usual | dict(spec.shared_baselines)).values()
    return sorted((m for m in models if isinstance(m, SharedBaseline)), key=lambda m: m.stage)


# These are used unless a spec switches them off.
_ALWAYS = ("cavity-trend", "cavity-dip", "average")


def fit_shared(model: SharedBaseline, whole: WholeRun) -> SharedShape | None:
    """Fit a model, and check what it returns."""
    found, name = model.fit(whole), f"shared baseline {model.name!r}"
    if found is None:
        return None
    if not isinstance(found, SharedShape):
        raise PluginError(f"{name}: fit must return a SharedShape or None")
    if found.level is not None and not (
        np.shape(found.level) == whole.mean.shape != (0,) and (found.level > 0).all()
    ):
        raise PluginError(f"{name}: level must be positive, with a value for each bin of the mean")
    for kernel in (found.absorbed, found.absorbed_noise):
        if np.ndim(kernel) != 1 or len(kernel) % 2 == 0 or not np.isfinite(kernel).all():
            raise PluginError(f"{name}: what it absorbs must be a finite kernel of odd length")
    return found


def divided(spectra: Spectra, shapes: Sequence[SharedShape], first: Array) -> Spectra:
    """Return spectra, whose bins begin at `first`, divided by what varies in the shapes."""
    for shape in shapes:
        if shape.varying is not None:
            spectra = attrs.evolve(spectra, power=spectra.power / shape.varying(spectra, first))
    return spectra


def absorbed_by(shapes: Sequence[SharedShape]) -> tuple[Array, Array]:
    """Return the kernels of the signal and of the noise that the shapes take together."""
    left = [np.ones(1), np.ones(1)]
    for shape in shapes:
        taken = (shape.absorbed, shape.absorbed_noise)
        left = [
            kernels.convolve(k, kernels.complement(t)) for k, t in zip(left, taken, strict=True)
        ]
    return kernels.complement(left[0]), kernels.complement(left[1])
