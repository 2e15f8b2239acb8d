"""Tables for LaTeX, which need no package."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from haloscope.data.formats.text.ecsv import Column
from haloscope.framework.coupling import BY_COLUMN
from haloscope.workflows.publishing.tables import Table

# A float holds this many rows. LaTeX keeps few floats waiting, so a long table ends its pages.
_ROWS = 40
# A column of text that is longer than this many characters wraps.
_LONG = 40
_SYMBOLS = {sign: f"\\{sign}" for sign in "&%$#_"} | {sign: f"{{{sign}}}" for sign in "[]*`"}
_SYMBOLS |= {"{": r"$\{$", "}": r"$\}$", "<": "$<$", ">": "$>$", "|": "$|$", "\\": r"$\backslash$"}
_SYMBOLS |= {"~": r"$\sim$", "^": r"\^{}", '"': r"\texttt{\char34}", "-": "-{}", "−": "$-$"}
_SYMBOLS |= {"×": r"$\times$", "±": r"$\pm$", "≥": r"$\geq$", "≤": r"$\leq$", "°": r"$^\circ$"}
_SYMBOLS |= {"µ": r"$\mu$", "ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}"}
_SYMBOLS |= {"æ": r"\ae{}", "–": "--{}", "—": "---{}", "“": "``", "”": "''", "‘": "`", "’": "'"}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = set("αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ")
_OWN_NOTATION = {
    **{f"{name} =".replace("_", r"\_"): f"{own.latex} =" for name, own in BY_COLUMN.items()},
    "GeV / cm3": "GeV/cm$^3$",
    "1 / GeV": "GeV$^{-1}$",
}


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it is. A character that it cannot set gets its code."""
    return "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))


def _character(sign: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", sign))
    if sign in _SYMBOLS or (sign.isascii() and sign.isprintable()):
        return _SYMBOLS.get(sign, sign)
    if sign in _GREEK or sign in "λΛ":
        name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if sign.isupper() else name}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(sign):04X}{{]}}"


def _cells(column: Column) -> list[str]:
    if column.values.dtype.kind != "U":
        values = column.values.tolist()
        return [f"${column.format % v}$" if np.isfinite(v) else "--" for v in values]
    return [_with_notation(escaped(text)) for text in column.values.tolist()]


def _with_notation(cell: str) -> str:
    """Return a cell with a coupling or a density set as mathematics, if that is all it holds."""
    if not re.fullmatch(r"((g\\_agg|chi) = )?[\d.]+(e-\{\}\d+)?( 1 / GeV| GeV / cm3)?", cell):
        return cell
    for plain, notation in _OWN_NOTATION.items():
        cell = cell.replace(plain, notation)
    return re.sub(r"([\d.]+)e-\{\}0*(\d+)", r"$\1 \\times 10^{-\2}$", cell)


def latex_table(table: Table, labels: Sequence[str]) -> str:
    """Return a table as one float, or as several if it is long. Each caption has the `labels`."""
    rows = [" & ".join(row) + r" \\" for row in zip(*map(_cells, table.columns), strict=True)]
    headings = [
        escaped(f"{c.description} ({c.unit})" if c.unit else c.description) for c in table.columns
    ]
    kinds = "".join(map(_alignment, table.columns))
    marks = rf"\textbf{{{escaped(', '.join(labels))}.}} " if labels else ""
    lines = []
    for first in range(0, max(len(rows), 1), _ROWS):
        caption = "Continued." if first else escaped(table.caption)
        lines += [
            *[r"\clearpage"] * bool(first),
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{marks}{caption}}}",
            *[rf"\label{{tab:{table.name}}}"] * (not first),
            rf"\begin{{tabular}}{{{kinds}}}",
            r"\hline",
            " & ".join(headings) + r" \\",
            r"\hline",
            *rows[first : first + _ROWS],
            r"\hline",
            r"\end{tabular}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _alignment(column: Column) -> str:
    if column.values.dtype.kind != "U":
        return "r"
    long = max(map(len, column.values.tolist()), default=0) > _LONG
    return r"p{0.5\linewidth}" if long else "l"


def latex_document(tables: Sequence[Table], labels: Sequence[str]) -> str:
    """Return a document that shows the tables, each from its own file."""
    lines = [
        *(f"% {label}" for label in labels),
        r"\documentclass{article}",
        r"\addtolength{\textwidth}{3cm}\addtolength{\hoffset}{-1.5cm}",
        r"\begin{document}",
        *(rf"\input{{{table.name}}}" for table in tables),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
