"""Limits in the format of C. O'Hare's AxionLimits: comments, then mass and coupling."""

import re
from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.units import Quantity

from haloscope.basics.arrays import Array
from haloscope.basics.errors import InputError
from haloscope.basics.numerics.intervals import intervals
from haloscope.basics.units import parse_unit
from haloscope.data.formats.text.delimited import Columns, read_columns
from haloscope.data.formats.text.ecsv import write_rows
from haloscope.data.formats.text.sheets import bracketed

# A coupling this large, in 1/GeV, is not a limit: it only closes the outline of an excluded region.
CLOSING = 1e-3
_MIXING = r"kinetic.mixing|\bchi\b|χ|epsilon|ε|(dark|hidden).photon|\bm_?(x|a')(?!\w)"
_COUPLING = r"g_?\{?a|photon coupling|1\s*/\s*gev|gev\W*-1"
# g_ap is the coupling to photons if it is in 1/GeV, and otherwise that to protons.
_PHOTON = r"g_?\{?a?[ _]?(g|γ|\\gamma)|photon|g_?ap\W*(1\W*)?gev"
_LIMIT_LABEL = r"g_?a(gg?|γγ?)|chi|limit"
_OTHER_COUPLING = (
    r"(?<![a-z])[gc]_?\{?a?(ee?|nn?|pp?|d|mu)(?![a-z_])|(?<![a-z])f_a(?![a-z])"
    r"|(electron|nucleon|neutron|proton|gluon).coupling|axion.(electron|nucleon|neutron|proton)"
)
_IN_ASCII = str.maketrans({"±": "+-", "×": "x", "ξ": "xi", "η": "eta", "χ": "chi", "σ": " sigma"})


def write_curve(
    path: Path, mass: Array, coupling: Array, header: Sequence[str], top: float
) -> None:
    """Write a limit. Each excluded stretch begins and ends at the coupling `top`, to close it."""
    stretches = intervals(np.isfinite(coupling))
    index = np.concatenate([[], *(np.r_[a, a:b, b - 1] for a, b in stretches)]).astype(int)
    values = np.concatenate([[], *(np.r_[top, coupling[a:b], top] for a, b in stretches)])
    with path.open("w", encoding="ascii", errors="backslashreplace", newline="\n") as file:
        file.writelines(f"# {' '.join(line.translate(_IN_ASCII).split())}\n" for line in header)
        write_rows(file, "%.13e %.5e", [mass[index], values])


def read_curve(path: Path, *, dark_photon: bool = False) -> tuple[Quantity, Array]:
    """Return a file's masses and its limit, which is infinite where the curve closes.

    The limit is on g_aγγ in 1/GeV, or on a `dark_photon`'s χ; a file of another kind is refused.
    Among several columns, the limit's name or number follows the file's, as in ``a.csv:3``.
    """
    name, _, wanted = path.name.rpartition(":")
    path, column = (path.with_name(name), wanted) if name and not path.exists() else (path, None)
    columns = _with_mass_first(read_columns(path))
    _check_particle(columns, dark_photon, path)
    others = list(range(1, len(columns.labels)))
    labelled = [
        i
        for i in others
        if re.fullmatch(_LIMIT_LABEL, bracketed(columns.labels[i])[0], re.IGNORECASE)
    ]
    remedy = f"name or number the limit's after the file's name, as in {path.name}:2"
    chosen = columns.pick(others if column else labelled or others, column, path, remedy)
    mass, coupling = columns.values[:, [0, chosen]].T
    valid = (mass > 0) & np.isfinite(mass) & (coupling > 0)
    if not valid.all():
        point = valid.argmin() + 1
        raise InputError(f"{path}, point {point}: mass and coupling must both be positive")
    if (coupling >= CLOSING).all():
        raise InputError(
            f"{path}: the second column must be g_aγγ in 1/GeV, or χ, but is never small"
        )
    masses = _masses(columns, path)
    if masses.min() > 0.1 * u.eV:
        raise InputError(
            f"{path}: its masses start at {masses.min():g}, above any haloscope's; if they "
            "are not in eV, name their unit in the header"
        )
    per_energy = re.search(r"1\s*/\s*([MGT]?eV)|([MGT]?eV)\W*-1", _last_line(columns))
    scale = 1 if dark_photon or not per_energy else u.GeV.to(per_energy[1] or per_energy[2])
    return masses, np.where(coupling < CLOSING, coupling * scale, np.inf)


def _with_mass_first(table: Columns) -> Columns:
    """Return a table whose first column is the mass."""
    named = [bool(re.match(r"(?i)mass|m_?a\b|freq", label)) for label in table.labels]
    if named[0] or sum(named) != 1:
        return table
    order = np.argsort(~np.array(named), kind="stable")
    labels = [table.labels[i] for i in order]
    return Columns(table.values[:, order], labels, table.preamble, table.first)


def _last_line(columns: Columns) -> str:
    return columns.preamble.rpartition("\n")[2] or " ".join(columns.labels)


def _check_particle(columns: Columns, dark_photon: bool, path: Path) -> None:
    """Refuse a limit on the wrong particle.

    The header's last line, which names the columns, decides. If it names neither particle, the rest
    of the header does.
    """
    for text in (_last_line(columns), columns.preamble):
        mixing, coupling = (bool(re.search(p, text, re.IGNORECASE)) for p in (_MIXING, _COUPLING))
        if (other := re.search(_OTHER_COUPLING, text, re.IGNORECASE)) and not (
            mixing or re.search(_PHOTON, text, re.IGNORECASE)
        ):
            raise InputError(
                f"{path}: its header says {other[0]!r}, so it is not a limit on g_aγγ or χ"
            )
        if mixing and not coupling and not dark_photon:
            raise InputError(f"{path}: this is a dark-photon limit, not one on g_aγγ")
        if coupling and not mixing and dark_photon:
            raise InputError(f"{path}: this is a limit on g_aγγ, not on a dark photon")
        if mixing or coupling:
            return


def _masses(columns: Columns, path: Path) -> Quantity:
    """Return the first column as masses. Its label may give an energy, or a frequency."""
    named = re.search(
        r"(?:mass|\bm_?\w?|freq\w*)\s*[\[(]([^\])]+)", _last_line(columns), re.IGNORECASE
    )
    text = bracketed(columns.labels[0])[1] or (named[1] if named else "eV")
    try:
        unit = parse_unit(re.sub(r"/c\W*2$", "", text))
        return (columns.values[:, 0] * unit).to(u.eV, u.spectral())
    except (ValueError, TypeError):
        raise InputError(f"{path}: the first column must be a mass in eV, not {text}") from None
