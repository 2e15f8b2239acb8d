"""Writing a result's tables for a paper or a data release."""

from pathlib import Path

from haloscope.basics.errors import InputError, SpecError, choose
from haloscope.basics.progress import working
from haloscope.data.formats.atomic import staged_folder
from haloscope.data.formats.text.ecsv import write_ecsv
from haloscope.framework.registry import Registry
from haloscope.pipeline.result import Result
from haloscope.results.curves import Curve, limit_curve
from haloscope.results.result_file import as_result
from haloscope.workflows.publishing import hepdata, latex, tables
from haloscope.workflows.writing import spare_inputs


@working("Exporting")
def export(
    result: Result | str | Path,
    out: str | Path,
    format: str = "hepdata",
    *,
    limit: Curve | str = "threshold",
    points: int = 1000,
    registry: Registry | None = None,
) -> list[Path]:
    """Write the limit, parameters, cut flow, budget and candidates, and return the files.

    Parameters
    ----------
    result
        A result, or its folder.
    out
        The folder to write to, all or nothing.
    format
        ``"hepdata"`` for a submission to HEPData, or ``"tables"`` for LaTeX and ECSV.
    limit
        A kind, such as ``"cls"``, or a curve from `haloscope.limit_curve`.
    points
        About how many rows the limit is thinned to; 0 keeps every bin. A thinned limit excludes
        nothing that the full one does not.
    registry
        The plugins to use; by default, those that the result was made with, or those installed.

    Examples
    --------
    The submission for a short simulated run.

    >>> import haloscope as hs
    >>> result = hs.analyse("haystac", hs.simulate("haystac", spectra=20))
    >>> [path.stem for path in hs.export(result, "release", "hepdata")]
    ['budget', 'candidates', 'cuts', 'limit', 'parameters', 'submission']
    """
    format, folder = choose("format", format, ("hepdata", "tables")), Path(out)
    if points < 0:
        raise SpecError(f"points: must not be negative, but is {points}")
    if (folder / "result.h5").exists():
        raise InputError(f"{folder}: this folder holds a result; export to another")
    result = as_result(result, registry)
    curve = limit if isinstance(limit, Curve) else limit_curve(result, limit)
    if len(curve.stacked_mass) != len(result.stacked_grand.snr):
        raise SpecError("limit: this curve is not from this result")
    thinned = tables.thinned_limit(curve, result.stacked_grand.edges, points)
    small = [
        tables.candidates(result),
        tables.parameters(result, curve),
        tables.cut_flow(result),
        tables.budget(result, curve),
    ]
    title = result.settings["title"] or result.provenance.name
    with staged_folder(folder, ()) as staging:
        if format == "hepdata":
            texts = hepdata.submission(thinned, small, curve, title)
        else:
            texts = {f"{own.name}.tex": latex.latex_table(own, curve.labels) for own in small}
            texts["tables.tex"] = latex.latex_document(small, curve.labels)
            for table in (thinned, *small):
                meta = {"caption": table.caption, "labels": curve.labels, "header": curve.header}
                write_ecsv(staging / f"{table.name}.ecsv", table.columns, {"title": title} | meta)
        for name, text in texts.items():
            (staging / name).write_text(text, encoding="utf-8")
        names = sorted(path.name for path in staging.iterdir())
        spare_inputs(result, folder, names)
    return [folder / name for name in names]
