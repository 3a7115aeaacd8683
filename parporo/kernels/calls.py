"""Calling the compiled kernels, which must be there, with arrays and counts."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parporo.arrays import Floats
from parporo.kernels.library import library
from parporo.kernels.tables import aligned

Numbers = NDArray[Any]


def zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line."""
    room = aligned(*shape)
    room.fill(0.0)
    return room


def functions() -> ctypes.CDLL:
    found = library()
    assert found
    return found.functions


def bound(name: str, *arguments: Numbers | int | None) -> Callable[[], int]:
    """It does not keep the arrays alive."""
    numbers = (item.ctypes.data if isinstance(item, np.ndarray) else item for item in arguments)
    # Addresses and counts are passed alike.
    return partial(getattr(functions(), name), *map(ctypes.c_void_p, numbers))


def call(name: str, *arguments: Numbers | int | None) -> int:
    return bound(name, *arguments)()
