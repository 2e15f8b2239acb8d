"""The exclusion plot that the field prints: this limit among others, on logarithmic axes."""

from collections.abc import Iterable, Mapping
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from haloscope.basics.arrays import Array
from haloscope.basics.display import counted
from haloscope.basics.errors import SpecError
from haloscope.data.formats.axionlimits import read_curve
from haloscope.figures import style
from haloscope.figures.style import FrequencyAxis, thin
from haloscope.framework.coupling import BY_COLUMN, Coupling
from haloscope.physics import axion_mass
from haloscope.pipeline.result import Result
from haloscope.results.curves import Curve, limit_curve

_File = str | Path
Overlay = Mapping[str, _File] | Iterable[_File | tuple[str, _File]] | _File
_MICRO_EV_PER_GHZ = float(axion_mass(1 * u.GHz).to_value(u.ueV))
# By the number of a journal's columns: the width and height in inches, and the font in points.
_SIZES = {1: (3.375, 3.5, 7), 2: (7.0, 4.4, 9)}
# |E/N − 1.92| of the preferred hadronic models, over KSVZ's (Di Luzio et al., arXiv:1610.07593).
_QCD_BAND = np.abs(np.array([5 / 3, 44 / 3]) - 1.92) / 1.92
# The inset's left, bottom, width and height, as fractions of the axes; and the height that is
# kept clear for it.
_INSET, _CLEAR = (0.56, 0.12, 0.41, 0.25), 0.41
# The mass axis reaches this factor past the limits, and spans at least this one.
_MARGIN, _LEAST_SPAN = 1.35, 6
_OTHERS = (style.BLUE, style.GREEN, style.PURPLE, style.SKY, style.GREY)
_GOLD = "#7A5600"


class _Region(NamedTuple):
    """A named limit: masses in µeV, and couplings that are NaN where nothing is excluded."""

    name: str
    mass: Array
    coupling: Array

    @classmethod
    def of(cls, name: str, mass: u.Quantity, coupling: Array) -> "_Region":
        known = np.where(np.isfinite(coupling), coupling, np.nan)
        return cls(name, *thin(mass.to_value(u.ueV), known))

    @property
    def ends(self) -> Array:
        excluded = self.mass[np.isfinite(self.coupling)]
        return np.array([excluded.min(), excluded.max()])


def exclusion(
    result: Result,
    ax: Axes | None = None,
    *,
    limit: Curve | str = "threshold",
    overlay: Overlay = (),
    columns: int = 2,
) -> Axes:
    """Plot a limit among those of other experiments, with an inset on its own range.

    Parameters
    ----------
    result
        The analysis.
    ax
        The matplotlib axes to draw on; by default, those of a new figure.
    limit
        A kind, such as ``"cls"``, or a curve from `haloscope.limit_curve`.
    overlay
        Files in the format of AxionLimits. Each is labelled with its file's name, or with its key
        if they are given as a dict. A file may also be given as a pair of a label and a path.
    columns
        Whether the figure is to fill 1 or 2 of a journal's columns.
    """
    found = limit if isinstance(limit, Curve) else limit_curve(result, limit)
    coupling = BY_COLUMN.get(found.name)
    if coupling is None:
        raise SpecError("relative_to: the exclusion plot shows the coupling itself; leave it out")
    if columns not in _SIZES:
        raise SpecError(f"columns: must be 1 or 2, not {columns}")
    if not np.isfinite(found.stacked_coupling).any():
        raise SpecError("limit: nothing is excluded, so there is nothing to plot")
    ours = _Region.of("This work", found.stacked_mass, found.stacked_coupling.value)
    others = _read_regions(overlay, dark_photon=not coupling.benchmarks)
    width, height, font = _SIZES[columns]
    if ax is None:
        ax = Figure(figsize=(width, height), layout="constrained").add_subplot()
    mass = _mass_range([ours, *others])
    reference = coupling.reference_value(
        mass / _MICRO_EV_PER_GHZ * u.GHz, result.stacked_limit.qcd_scale
    )
    models = {name: reference.value * g for name, g in coupling.benchmarks.items()}
    bottom, top = _coupling_range([ours, *others], mass, models)
    ax.set(xscale="log", yscale="log", xlim=mass[[0, -1]], ylim=(bottom, top))
    _draw_models(ax, mass, models, font, [ours, *others])
    for region, colour in zip(others, cycle(_OTHERS)):
        _fill(ax, region, top, colour, 0.45)
    _fill(ax, ours, top, style.RED, 0.9, label=f"This work: {found.caption}")
    _label_regions(ax, [ours, *others], [style.RED, *_OTHERS * len(others)], font)
    _draw_inset(
        ax, found, ours, others, font, result.stacked_candidates.frequency[result.unsettled]
    )
    _label_axes(ax, coupling, font)
    title = ", ".join(found.labels)
    style.legend(ax, ncols=columns, font=font, under=3.3 * font, title=title)
    return ax


def _read_regions(overlay: Overlay, *, dark_photon: bool) -> list[_Region]:
    given = [overlay] if isinstance(overlay, str | Path) else overlay
    named = [
        entry if isinstance(entry, tuple) else (Path(entry).stem.replace("_", " ").strip(), entry)
        for entry in (given.items() if isinstance(given, Mapping) else given)
    ]
    return [
        _Region.of(name, *read_curve(Path(path), dark_photon=dark_photon)) for name, path in named
    ]


def _mass_range(regions: list[_Region]) -> Array:
    """Return masses across the axis."""
    ends = np.array([region.ends for region in regions])
    margin = max(_MARGIN, np.sqrt(_LEAST_SPAN * ends.min() / ends.max()))
    margin = max(margin, (ends.max() / ends.min()) ** 0.05)
    return np.geomspace(ends.min() / margin, ends.max() * margin, 101)


def _coupling_range(
    regions: list[_Region], mass: Array, models: Mapping[str, Array]
) -> tuple[float, float]:
    """Return the ends of the coupling's axis, with nothing but the band under the inset."""
    lines = [*regions, *(_Region(name, mass, g) for name, g in models.items())]
    top = 20 * max(np.nanmedian(region.coupling) for region in regions)
    top = max([top, *(2 * g.max() for g in models.values())])
    # The inset's labels reach this far to its left.
    left = mass[round(100 * (_INSET[0] - 0.17))]
    lowest = min(np.nanmin(line.coupling) for line in lines)
    over = min(np.nanmin(own.coupling[own.mass > left], initial=top) for own in lines)
    return float(min(lowest / 1.5, over * (over / top) ** (_CLEAR / (1 - _CLEAR)))), float(top)


def _fill(ax: Axes, region: _Region, top: float, colour: str, alpha: float, **more: Any) -> None:
    """Shade a region. Its outline keeps one that is narrower than a line in sight."""
    lower = np.minimum(region.coupling, top)
    more |= {"facecolor": (colour, alpha), "edgecolor": colour, "linewidth": 0.5}
    ax.fill_between(region.mass, lower, top, zorder=2, **more)


def _draw_models(
    ax: Axes, mass: Array, models: Mapping[str, Array], font: int, regions: list[_Region]
) -> None:
    if not models:
        return
    low, high = np.outer(_QCD_BAND, models["KSVZ"])
    label = "QCD axion models"
    ax.fill_between(mass, low, high, color=style.ORANGE, alpha=0.25, linewidth=0, label=label)
    # The lines are named where they are farthest from every limit.
    spans = np.log([region.ends for region in regions])
    outside = np.maximum(spans[:, :1] - np.log(mass), np.log(mass) - spans[:, 1:]).min(axis=0)
    at = 8 + int(outside[8:-8].argmax())
    for (name, g), dashes in zip(models.items(), ("-", "--"), strict=False):
        ax.plot(mass, g, dashes, color=_GOLD, linewidth=0.8, zorder=3)
        text = ax.text(mass[at], g[at], name, color=_GOLD, fontsize=font - 1, ha="center")
        angle = np.degrees(np.arctan2(g[at], mass[at]))
        text.set(va="bottom", rotation=angle, rotation_mode="anchor", transform_rotates_text=True)


def _label_regions(ax: Axes, regions: list[_Region], colours: list[str], font: int) -> None:
    """Name each region at its top: inside a wide one, and beside a narrow one."""
    low, high = np.log(ax.get_xlim())
    room = 1.35 * font / 72 / (0.8 * style.inches(ax))
    spans = (np.log([region.ends for region in regions]) - low) / (high - low)
    narrow, taken = np.ptp(spans, axis=1) < 1.5 * room, list[float]()
    for region, colour, (left, right) in zip(regions, colours, spans, strict=False):
        wide = bool(right - left >= 1.5 * room)
        trials = [(left + right) / 2] * wide + [
            end + side * room * (step + 0.65)
            for step in range(12)
            for end, side in ((left, -1), (right, 1))
        ]
        free = [
            x
            for x in trials
            if room / 2 < x < 1 - room / 2
            and all(abs(x - other) > 0.9 * room for other in taken)
            and not (narrow & (spans[:, 0] - room / 2 < x) & (x < spans[:, 1] + room / 2)).any()
        ]
        taken.append((free or trials)[0])
        shaded = (~narrow & (spans[:, 0] < taken[-1]) & (taken[-1] < spans[:, 1])).any()
        ink = style.BLACK if shaded else colour
        text = ax.text(taken[-1], 0.97, region.name, color=ink, fontsize=font, parse_math=False)
        text.set(transform=ax.transAxes, rotation=90, ha="center", va="top", zorder=4)


def _draw_inset(
    ax: Axes, found: Curve, ours: _Region, others: list[_Region], font: int, open_at: u.Quantity
) -> None:
    """Draw the limit's own range against frequency, with the candidates that are open."""
    inset, axis = ax.inset_axes(_INSET), FrequencyAxis(ours.ends / _MICRO_EV_PER_GHZ * u.GHz)
    low, high = np.nanmin(ours.coupling) / 1.15, 3 * found.median.value
    unit = 10 ** np.floor(np.log10(low))

    def scaled(region: _Region) -> _Region:
        x = axis(region.mass / _MICRO_EV_PER_GHZ * u.GHz)
        return region._replace(mass=x, coupling=region.coupling / unit)

    for region, colour in zip(others, cycle(_OTHERS)):
        inset.plot(*scaled(region)[1:], color=colour, linewidth=0.8, zorder=3)
    _, x, y = own = scaled(ours)
    inset.fill_between(x, np.minimum(y, high / unit), high / unit, color=style.RED, alpha=0.3, lw=0)
    inset.plot(x, y, color=style.RED, linewidth=0.4)
    if len(found.stacked_expected) > 1:
        _, x, y = scaled(
            _Region.of("", found.stacked_mass, found.stacked_expected["expected"].value)
        )
        inset.plot(x, y, color=style.BLACK, linewidth=0.6)
        ax.plot([], [], color=style.BLACK, linewidth=0.6, label="Expected from noise")
    if len(open_at):
        # A candidate's gap is usually far narrower than a line, so it is drawn wider and marked.
        x, width = axis(open_at), float(np.clip(20 / len(open_at), 0.1, 0.6))
        inset.vlines(x, 0, high / unit, color="white", linewidth=width, zorder=2.5)
        marker: dict[str, Any] = {"color": style.BLACK, "marker": "v", "ms": 2.5, "linestyle": ""}
        inset.plot(x, np.full(len(x), 0.94 * high / unit), **marker, zorder=3)
        ax.plot([], [], **marker, label=f"{counted(len(x), 'open candidate')}, not excluded")
    inset.set(xlim=own.ends, ylim=(0, high / unit), zorder=6)
    inset.ticklabel_format(useOffset=False)
    inset.xaxis.set_major_locator(MaxNLocator(3 if style.inches(ax) < 5 else 5, steps=[1, 2, 5]))
    inset.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5]))
    inset.tick_params(direction="in", labelsize=font - 1, length=2, pad=2)
    inset.set_xlabel(axis.label.replace("Frequency −", "ν −"), fontsize=font - 1, labelpad=1)
    coupling, power = BY_COLUMN[found.name], round(np.log10(unit))
    scale = f"$10^{{{power}}}$ {coupling.latex_unit}".strip()
    inset.set_ylabel(f"{coupling.latex}\n({scale})", fontsize=font - 1, labelpad=1)


def _label_axes(ax: Axes, coupling: Coupling, font: int) -> None:
    ratio = _MICRO_EV_PER_GHZ
    upper = ax.secondary_xaxis(
        "top", functions=(lambda m: np.asarray(m) / ratio, lambda f: np.asarray(f) * ratio)
    )
    decades = np.ptp(np.log10(ax.get_xlim()))
    for own in (ax, upper):
        own.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
        own.xaxis.set_major_formatter(FuncFormatter(_tick_text))
        own.xaxis.set_minor_formatter(NullFormatter())
        own.tick_params(direction="in", which="both", labelsize=font)
    ax.tick_params(which="both", right=True)
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel("Mass (µeV)", fontsize=font)
    ax.set_ylabel(coupling.axis_label, fontsize=font)
    upper.set_xlabel("Frequency (GHz)", fontsize=font)


def _tick_text(value: float, _: int | None) -> str:
    if 1e-3 < value < 1e4:
        return f"{value:g}"
    factor, power = f"{value:.0e}".split("e")
    return "$" + f"{factor}\\times".removeprefix("1\\times") + f"10^{{{int(power)}}}$"
