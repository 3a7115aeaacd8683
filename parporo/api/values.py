"""Taking in a user's tables: as a private copy, and the same on every rank."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parporo.case.settings import anchored
from parporo.errors import InputError
from parporo.parallel.collective import collective


def taken(value: Any, key: str = "") -> Any:
    """A copy that later changes to `value` or to the current directory do not reach."""
    return anchored(_copied(value, key), Path.cwd(), key)


def require_same(comm: MPI.Intracomm, tables: Mapping[str, Any]) -> None:
    """Ranks with different data would solve one meaningless problem, or wait for ever. Collective."""
    if comm.size == 1:
        return
    mine = dict(_digests(tables, ""))
    first = comm.bcast(mine)
    with collective(comm):
        for key in first | mine:
            if first.get(key) != mine.get(key):
                raise InputError(
                    f"{key}: differs between ranks 0 and {comm.rank}. The ranks of a simulation need one "
                    "case: seed random numbers alike, or give each group of ranks its own `comm`"
                )


def digest_of(tables: Mapping[str, Any]) -> int:
    """It changes with the tables, though not with what their files and functions hold."""
    return zlib.crc32(repr(sorted(_digests(tables, "", cell_values=True))).encode())


def warn_of_lost_unit(key: str, value: object) -> None:
    """NumPy drops the unit of an array from unyt or Astropy without a word. Pint gives its own warning."""
    if isinstance(value, np.ndarray) and (unit := str(getattr(value, "units", getattr(value, "unit", "")))):
        warnings.warn(
            f"{key}: the array's numbers are taken as they are, without its unit {unit}", stacklevel=1
        )


def _copied(value: Any, key: str) -> Any:
    if isinstance(value, Mapping):
        return {name: _copied(item, _joined(key, name)) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [_copied(item, _joined(key, index)) for index, item in enumerate(value)]
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        if np.ndim(value.magnitude):
            raise InputError(
                f"{key}: give an array's unit beside it: {{'value': array, 'unit': 'mD'}}, "
                "or {'cell_values': array, 'unit': 'mD'}; or give a list of quantities"
            )
        return f"{float(value.magnitude)!r} {value.units:D}".removesuffix(" dimensionless")
    warn_of_lost_unit(key, value)
    return value.copy() if isinstance(value, np.ndarray) else value


def _digests(value: Any, key: str, cell_values: bool = False) -> Iterator[tuple[str, object]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            if cell_values or name != "cell_values":  # These are taken from rank 0.
                yield from _digests(item, _joined(key, name), cell_values)
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _digests(item, _joined(key, index), cell_values)
    elif isinstance(value, np.ndarray):
        yield key, zlib.crc32(repr(value.tolist()).encode())
    elif isinstance(value, str) and value.startswith("/"):
        yield key, Path(value).name  # Nodes may mount one directory in different places.
    else:
        yield key, "a function" if callable(value) else str(value)


def _joined(key: str, name: object) -> str:
    return f"{key}.{name}" if key else str(name)
