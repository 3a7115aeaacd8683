"""Reading HDF5 datasets without trusting their shapes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parporo.arrays import Floats
from parporo.mesh.formats.source import FormatError, load

_BEST_COMPRESSION = 2000  # deflate stops at about 1030 to 1
_UNWRITTEN_BYTES = 2**24  # a small dataset that holds only its fill value takes no room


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
    if not dataset.is_virtual and size > _BEST_COMPRESSION * file.id.get_filesize() + _UNWRITTEN_BYTES:
        raise FormatError(f"the dataset {name!r} claims more data than the file holds")
    values = np.asarray(dataset[len(dataset) - 1] if last else dataset[()])
    return values.astype(values.dtype.newbyteorder("="), copy=False)
