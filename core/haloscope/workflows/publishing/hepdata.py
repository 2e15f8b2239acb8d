"""A submission to HEPData (https://hepdata-submission.readthedocs.io)."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import yaml

from haloscope.data.formats.text.ecsv import Column
from haloscope.framework.coupling import BY_COLUMN
from haloscope.results.curves import Curve
from haloscope.workflows.publishing.tables import Table

_Entry = dict[str, Any]


def submission(limit: Table, others: Sequence[Table], curve: Curve, title: str) -> dict[str, str]:
    """Return the text of each file, by its name."""
    marks = "".join(f"{label}. " for label in curve.labels)
    status = [{"name": "Status", "value": ", ".join(curve.labels)}] if curve.labels else []
    contents = [_limit(limit, curve, status), *(_plain(table, status) for table in others)]
    index: list[_Entry] = [{"comment": "\n".join(filter(None, [marks + title, *curve.header]))}]
    files = {}
    for table, content in zip([limit, *others], contents, strict=True):
        files[f"{table.name}.yaml"] = _text([content], curve.labels)
        index.append(
            {
                "name": table.name.capitalize(),
                "description": marks + table.caption,
                "keywords": [{"name": "phrases", "values": ["Dark Matter", "Haloscope"]}],
                "data_file": f"{table.name}.yaml",
            }
        )
    return {"submission.yaml": _text(index, curve.labels)} | files


def _text(documents: Iterable[_Entry], labels: Sequence[str]) -> str:
    # In a copy no object stands twice, which YAML would write as an alias.
    copies = json.loads(json.dumps(list(documents)))
    text = yaml.safe_dump_all(copies, sort_keys=False, default_flow_style=None)
    return "".join(f"# {label}\n" for label in labels) + text


def _limit(table: Table, curve: Curve, status: list[_Entry]) -> _Entry:
    columns = {column.name: column for column in table.columns}
    independent = []
    for name in ("mass", "frequency"):
        low, high = (columns.pop(f"{name}_{end}") for end in ("low", "high"))
        ends = zip(low.values.tolist(), high.values.tolist(), strict=True)
        values = [{"low": start, "high": stop} for start, stop in ends]
        independent.append({"header": _header(name.capitalize(), low.unit), "values": values})
    known = BY_COLUMN.get(curve.name)
    name = known.latex if known else f"Coupling over {curve.name.upper()}"
    assumed = {"Method": curve.caption, "Density": str(curve.density), "Lineshape": curve.lineshape}
    common = [{"name": key, "value": value} for key, value in assumed.items()]
    dependent = []
    for key, column in columns.items():
        band = key.removeprefix(curve.name).replace("_", " ").replace("sigma", " sigma").strip()
        which = f"expected, {band}".removesuffix(", expected") if band else "observed"
        dependent.append(
            {
                "header": _header(name, known.latex_unit if known else ""),
                "qualifiers": [{"name": "Limit", "value": which}, *common, *status],
                "values": _values(column),
            }
        )
    return {"independent_variables": independent, "dependent_variables": dependent}


def _plain(table: Table, status: list[_Entry]) -> _Entry:
    first, *rest = (
        {"header": _header(column.description, column.unit), "values": _values(column)}
        for column in table.columns
    )
    dependent = [{**own, "qualifiers": status} for own in rest]
    return {"independent_variables": [first], "dependent_variables": dependent}


def _header(name: str, unit: str) -> _Entry:
    return {"name": name, "units": unit} if unit else {"name": name}


def _values(column: Column) -> list[_Entry]:
    """Return a column's cells. HEPData writes a missing one as a dash."""
    if column.values.dtype.kind != "f":
        return [{"value": value} for value in column.values.tolist()]
    values = column.values.tolist()
    return [{"value": float(column.format % v) if np.isfinite(v) else "-"} for v in values]
