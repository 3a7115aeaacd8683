"""Data that vary in space, in time or from cell to cell, as the discretisation samples them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from parporo.arrays import Floats, Integers


@dataclass(frozen=True)
class Site:
    """Sample points in rows. Each row lies in one cell, and all those cells have one material.

    locate: gives the points, (dimension, rows, points); not called for data that do not need them.
    cells: (rows,), each row's index into the arrays of `cell_data`.
    material: the index into `Problem.materials`.
    normals: outward unit normals, (dimension, rows, 1), on boundary faces.
    """

    locate: Callable[[], Floats]
    cells: Integers
    cell_data: Mapping[str, Floats]
    material: int = 0
    normals: Floats | None = None


@dataclass(frozen=True)
class Sampled:
    """A field on a site: the sum of `factor(t) * values` over `terms`, plus `remainder(t)`.

    Arrays are (*field.shape, rows or 1, points or 1), with 1 where nothing varies. Whatever
    separates into time and space belongs in `terms`, which the solver integrates only once.
    """

    terms: list[tuple[Callable[[float], float], Floats]]
    remainder: Callable[[float], Floats] | None = None

    def __call__(self, time: float) -> Floats:
        parts = [factor(time) * values for factor, values in self.terms]
        if self.remainder is not None:
            parts.append(self.remainder(time))
        return sum(parts[1:], parts[0])


class Field(ABC):
    """A scalar, vector or tensor datum in SI units.

    key: where the user gave it, for messages (`boundary.2.traction`).
    breakpoints: times at which it has a kink or a jump.
    """

    key: str
    shape: tuple[int, ...]
    varies_in_time: bool
    breakpoints: tuple[float, ...] = ()

    @abstractmethod
    def sample(self, site: Site) -> Sampled:
        """Not collective. The result has at least one term or a remainder."""
