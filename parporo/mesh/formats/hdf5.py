"""Reading HDF5 datasets without trusting their shapes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.source import FormatError, inside, load, spend

_ORDINARY_CHUNK_BYTES = 2**24  # netCDF's largest by default


@contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    load(path, 0)
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, RuntimeError, KeyError, TypeError) as error:
        raise FormatError(f"the HDF5 data are damaged or cut short ({error})") from error


def read_dataset(file: Any, name: str, last: bool = False) -> Floats:
    """The whole dataset, or the last entry along its first axis."""
    dataset = file.get(name)
    if getattr(dataset, "shape", None) is None or dataset.dtype.kind not in "iufS":
        raise FormatError(f"there is no dataset {name!r} of numbers")
    size = dataset.nbytes // (len(dataset) if last else 1)
    if dataset.is_virtual:
        for name_of_part in {part.file_name for part in dataset.virtual_sources()}:
            with suppress(FormatError):
                load(Path(dataset.file.filename).parent / name_of_part, 0)  # for its share of the allowance
    load(Path(dataset.file.filename), 0)  # which a link may have made another file
    # A chunk is inflated whole, however little of it is wanted.
    chunk = math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize
    with inside(f"the dataset {name!r} claims more data than the file holds"):
        spend(max(size, chunk - _ORDINARY_CHUNK_BYTES))
    values = np.asarray(dataset[len(dataset) - 1] if last else dataset[()])
    return values.astype(values.dtype.newbyteorder("="), copy=False)
