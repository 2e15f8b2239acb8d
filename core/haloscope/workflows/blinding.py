"""Blind injections: software axions drawn from a secret, and kept out of every output."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import attrs
import numpy as np

from haloscope.basics.errors import InputError, SpecError
from haloscope.data.concatenation import split_by_binning
from haloscope.data.run import Run
from haloscope.framework.evaluation import calibrate
from haloscope.framework.injection import Axion, inject_unrecorded
from haloscope.framework.registry import Registry
from haloscope.framework.spec import Spec, model_table
from haloscope.pipeline.result import Result
from haloscope.results.result_file import as_result


def blind(run: Run, spec: Spec, secret: str) -> Run:
    """Return `run` with axions drawn from `secret`, as the spec's table ``[blind]`` directs.

    Its origin holds only the ranges drawn from, and a hash by which to recognise the secret. The
    same secret and data give the same axions, however the analysis is tuned.

    Parameters
    ----------
    run
        The spectra and their log.
    spec
        The models and settings.
    secret
        The text that the axions are drawn from.

    Returns
    -------
    Run
        The same run, with the axions added as it is read.
    """
    return with_hidden_axions(run, spec, [blind_record(run, spec, secret)], secret)


def blind_record(run: Run, spec: Spec, secret: str, *, in_target: bool = False) -> dict[str, Any]:
    """Return what is not secret of a blind injection. Its range is the run's, or the target's."""
    settings = spec.blind
    if settings.weakest is None or settings.strongest is None:
        raise SpecError("blind.weakest, blind.strongest: set the range of couplings, over KSVZ")
    parts = [calibrate(part, spec)[0] for _, part in split_by_binning(run)]
    tunings = [
        p.log.get("cavity_frequency", p.lowest_frequency + p.bins / 2 * p.bin_width) for p in parts
    ]
    ends = np.nanquantile(u.Quantity(np.concatenate(tunings)).to_value(u.Hz), [0.02, 0.98])
    for i, end in enumerate((spec.target.start, spec.target.stop)):
        ends[i] = end.to_value(u.Hz) if in_target and end is not None else ends[i]
    record: dict[str, Any] = {
        "frequency_range_hz": ends.round(-3).tolist(),
        "coupling_range_ksvz": [settings.weakest, settings.strongest],
        "count_range": [settings.fewest, settings.most],
        "lineshape": model_table(spec.lineshape),
        "salt": run.fingerprint,
    }
    record["check"] = _derive_keys(secret, run.fingerprint)[1]
    return record


def blind_rescan(run: Run, spec: Spec, result: Result, secret: str | None) -> Run:
    """Return a rescan with the blind axions of all the search's scans in it, if they had any."""
    provenance = result.provenance
    if provenance.blind is None and secret is None:
        return run
    if secret is None:
        raise InputError(
            f"{provenance.name} is blind: its rescan needs the same secret (--blind), or the "
            "hidden axions would be rejected"
        )
    return with_hidden_axions(run, spec, _blind_records(result), secret)


def reveal(
    result: Result | str | Path, secret: str, *, registry: Registry | None = None
) -> list[Axion]:
    """Return the axions that were hidden in a blind result, by rising frequency.

    Parameters
    ----------
    result
        A result, or its folder.
    secret
        The text that the axions are drawn from.
    registry
        The plugins to use; by default, those installed.
    """
    result = as_result(result, registry)
    return _hidden_axions(_blind_records(result), secret, result.load_spec())


def _blind_records(result: Result) -> list[Mapping[str, Any]]:
    """Return the record of each blind run behind a result. The scans of a mixed run share one."""
    records = {
        blind["salt"]: dict(blind) for part in result.parts if (blind := part.provenance.blind)
    }
    if not records:
        raise InputError(f"{result.provenance.name} was not analysed blind")
    return list(records.values())


def _hidden_axions(records: Sequence[Mapping[str, Any]], secret: str, spec: Spec) -> list[Axion]:
    axions = [axion for record in records for axion in draw_axions(record, secret, spec)]
    return sorted(axions, key=lambda axion: axion.frequency)


def with_hidden_axions(
    run: Run, spec: Spec, records: Sequence[Mapping[str, Any]], secret: str
) -> Run:
    """Return a run with the axions that the secret draws for each record."""
    if run.origin.blind is not None:
        raise InputError(f"{run.origin.name} has blind injections already")
    hidden = inject_unrecorded(run, spec, _hidden_axions(records, secret, spec))
    return attrs.evolve(hidden, origin=attrs.evolve(run.origin, blind=records[0]))


def _derive_keys(secret: str, salt: str) -> tuple[bytes, str]:
    """Return the seed, and a check value that does not reveal it. Both are slow to compute."""
    if not secret.strip():
        raise InputError("the secret is empty")
    key = hashlib.pbkdf2_hmac("sha512", secret.strip().encode(), salt.encode(), 200_000)
    return key[:32], key[32:].hex()


def draw_axions(record: Mapping[str, Any], secret: str, spec: Spec) -> list[Axion]:
    """Return the axions that a secret hides in a run, or refuse a wrong secret."""
    seed, check = _derive_keys(secret, record["salt"])
    if check != record["check"]:
        raise InputError("this is not the secret that the search was blinded with")

    def uniform(label: str, low: float, high: float) -> float:
        """Draw by hashing, so that no library's update can change what is revealed."""
        digest = hashlib.sha256(seed + label.encode()).digest()
        return low + (high - low) * int.from_bytes(digest[:6]) / 2**48

    fewest, most = record["count_range"]
    coupling_key = spec.theory.coupling.record_key
    axions = [
        {
            "frequency_hz": uniform(f"frequency {i}", *record["frequency_range_hz"]),
            coupling_key: uniform(f"coupling {i}", *record["coupling_range_ksvz"]),
            "lineshape": record["lineshape"],
        }
        for i in range(int(uniform("count", fewest, most + 1)))
    ]
    return [Axion.from_record(a, spec) for a in axions]
