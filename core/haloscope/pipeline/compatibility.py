"""The attributes and arguments of earlier releases, added to the types that have dropped them.

Nothing in the package uses these, and no type checker sees them.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

import attrs
import numpy as np

from haloscope.basics.checks import Check, Level, messages
from haloscope.framework.shared_baselines import SharedShape
from haloscope.pipeline.noise.record import MeasuredNoise
from haloscope.pipeline.provenance import Provenance
from haloscope.pipeline.rescan import Rescan
from haloscope.pipeline.result import Result
from haloscope.pipeline.scan import Scan
from haloscope.pipeline.search.segments import even_candidates, even_grand
from haloscope.pipeline.spectra.combination import Combination
from haloscope.pipeline.spectra.if_survey.first_pass import Survey
from haloscope.pipeline.spectra.readout import Readout
from haloscope.pipeline.spectra.selection import Selection
from haloscope.pipeline.spectra.shared.cavity_dip import CavityDip

Fields = dict[str, Any]
# The sentences that each type held before it had checks, with their levels.
_SENTENCES: dict[type, dict[str, Level]] = {
    Selection: {"warnings": "warning", "notes": "note"},
    Scan: {"warnings": "warning", "notes": "note"},
    Survey: {"notes": "note"},
    Combination: {"notes": "note"},
    MeasuredNoise: {"distrust": "untrusted", "parts": "note"},
}


def restore_earlier_names() -> None:
    """Give each type its earlier attributes, and let its constructor take them."""
    for cls, names in _SENTENCES.items():
        for name, level in names.items():
            _attribute(cls, name, lambda self, level=level: tuple(messages(self.checks, level)))
            _argument(
                cls, name, lambda texts, fields, level=level: _as_checks(texts, level, fields)
            )
    _attribute(Selection, "dip", lambda self: _dip_among(self.shapes))
    _argument(Selection, "dip", _with_dip)
    _attribute(Result, "others", lambda self: tuple(self.parts[1:]))
    _argument(Result, "others", lambda others, fields: {"parts": [*fields["parts"][:1], *others]})
    _argument(Result, "scan", lambda scan, fields: {"parts": [scan, *fields.get("parts", ())[1:]]})
    _take_even_grids()
    # A part of a joint search was a pair of a scan and its provenance.
    _attribute(Scan, "scan", lambda self: self)
    _argument(Scan, "scan", _with_fields_of)
    _attribute(Rescan, "part", lambda self: self.scan)
    _argument(
        Rescan, "provenance", lambda own, fields: {"scan": fields["scan"].with_provenance(own)}
    )
    _attribute(Provenance, "lead", lambda self: None)
    _attribute(Readout, "unmodelled", lambda self: "")


def _attribute(cls: type, name: str, value: Callable[..., Any]) -> None:
    setattr(cls, name, property(value, doc="Kept for programs written for an earlier release."))


def _argument(cls: Any, name: str, convert: Callable[..., Fields]) -> None:
    """Let a constructor take a keyword. `convert` gives the fields that take its place."""
    construct = cls.__init__

    @wraps(construct)
    def init(self: Any, *values: Any, **fields: Any) -> None:
        if name in fields:
            fields |= convert(fields.pop(name), fields)
        construct(self, *values, **fields)

    signature = inspect.signature(construct)
    keyword = inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
    parameters = [*signature.parameters.values(), keyword]
    vars(init)["__signature__"] = signature.replace(parameters=parameters)
    cls.__init__ = init


def _take_even_grids() -> None:
    """Let a joint result be built with a `limit` on the even grid, as it once had."""
    construct = Result.__init__

    @wraps(construct)
    def init(self: Result, **fields: Any) -> None:
        grand, limit = fields["grand"], fields["limit"]
        if grand.pieces and limit.widths is None:
            own = fields["candidates"]
            index = even_candidates(
                attrs.evolve(own, index=grand.index(own.frequency)), grand
            ).index
            fields |= {
                "grand": even_grand(grand),
                "candidates": attrs.evolve(own, index=index),
                "rescans": tuple(attrs.evolve(r, grand=r.grand) for r in fields.get("rescans", ())),
            }
        construct(self, **fields)

    setattr(Result, "__init__", init)  # noqa: B010


def _as_checks(texts: Any, level: Level, fields: Fields) -> Fields:
    kept = [check for check in fields.get("checks", ()) if check.level != level]
    return {"checks": (*kept, *(Check("stated", level, message=text) for text in texts))}


def _with_fields_of(scan: Scan, fields: Fields) -> Fields:
    own = attrs.asdict(scan, recurse=False)
    return own | {"provenance": fields.get("provenance", scan.provenance), "resolved": None}


def _dip_among(shapes: Any) -> CavityDip | None:
    return next((s.varying for s in shapes if isinstance(s.varying, CavityDip)), None)


def _with_dip(dip: CavityDip | None, fields: Fields) -> Fields:
    shapes = fields.get("shapes", ())
    if dip is _dip_among(shapes):
        return {}
    others = [shape for shape in shapes if not isinstance(shape.varying, CavityDip)]
    own = [] if dip is None else [SharedShape(varying=dip, absorbed=np.array([dip.share]))]
    return {"shapes": (*others, *own)}
