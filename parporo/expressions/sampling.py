"""Evaluating expressions on a site, and refusing values that cannot be used."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.errors import InputError
from parporo.expressions.field import Site
from parporo.expressions.graph import Node, variable
from parporo.expressions.program import Program
from parporo.spelling import describe_point

NORMAL = tuple(variable(f"normal_{axis}") for axis in "xyz")
# Stands for the site itself, from which cell arrays take their rows.
CELLS = variable("cells")


class Variables:
    """The values that a site gives to variables, by name. It locates its points once at most."""

    def __init__(self, site: Site) -> None:
        self._site = site

    @cached_property
    def _points(self) -> Floats:
        return np.asarray(self._site.locate(), dtype=float)

    def __call__(self, name: str) -> Any:
        if name == CELLS.detail:
            return self._site
        if name.startswith("normal_"):
            assert self._site.normals is not None, "boundary data need the site's normals"
            return np.asarray(self._site.normals["xyz".index(name[-1])], dtype=float)
        return self._points["xyz".index(name)]


def stack(values: Sequence[Any], shape: tuple[int, ...], least: tuple[int, ...] = (1, 1)) -> Floats:
    """Numbers and (rows or 1, points or 1) arrays as one array, (*shape, rows or 1, points or 1)."""
    extent = np.broadcast_shapes(least, *{value.shape for value in values})
    result = np.empty((len(values), *extent))
    for index, value in enumerate(values):
        result[index] = value
    return result.reshape(shape + extent)


def first_failure(good: Booleans) -> tuple[int, int]:
    """The row and point of the first false entry of `good`, (..., rows or 1, points or 1)."""
    *_, row, point = np.argwhere(~good)[0]
    return int(row), int(point)


def place(site: Site, row: int, point: int) -> str:
    return describe_point(site.locate()[:, row, point])


@dataclass(frozen=True)
class Requirement:
    """`holds` maps the stacked values of `nodes`, (nodes, rows, points), to booleans, (..., rows, points).

    `demand` continues a message that starts with the key.
    """

    key: str
    demand: str
    nodes: tuple[Node, ...]
    holds: Callable[[Floats], Booleans]

    def enforce(self, site: Site | None) -> None:
        """The site is None for constants."""
        program = Program(self.nodes)
        evaluate = program.bind(Variables(site)) if site else program.bind()
        values = stack(evaluate(), (len(self.nodes),))
        good = np.isfinite(values)
        if good.all():
            good = self.holds(values)
        if not good.all():
            row, point = first_failure(good)
            found = f"; it is {values[0, row, point]:.6g}" if len(self.nodes) == 1 else ""
            at = f"{' at' if found else '; it is not at'} {place(site, row, point)}" if site else ""
            raise InputError(f"{self.key}: {self.demand}{found}{at}")


def pending(requirements: Iterable[Requirement]) -> tuple[Requirement, ...]:
    """Enforces the requirements on constants at once, and returns those that need a site."""
    waiting = []
    for requirement in requirements:
        if any(node.variables for node in requirement.nodes):
            waiting.append(requirement)
        else:
            requirement.enforce(None)
    return tuple(waiting)


def positive(key: str, node: Node, demand: str = "must be positive") -> Requirement:
    return Requirement(key, demand, (node,), lambda values: values > 0)


def non_negative(key: str, node: Node) -> Requirement:
    return Requirement(key, "must not be negative", (node,), lambda values: values >= 0)


def symmetric(key: str, matrix: Sequence[Sequence[Node]]) -> Requirement:
    def holds(values: Floats) -> Booleans:
        tensors = values.reshape(len(matrix), len(matrix), *values.shape[1:])
        return np.abs(tensors - tensors.swapaxes(0, 1)) <= 1e-10 * np.abs(values).max(axis=0)

    nodes = tuple(node for row in matrix for node in row)
    return Requirement(key, "must be finite and symmetric", nodes, holds)


def definite(key: str, matrix: Sequence[Sequence[Node]]) -> list[Requirement]:
    """That a matrix be symmetric and positive definite."""
    size = len(matrix)
    pairs = [(matrix[row][column], matrix[column][row]) for row in range(size) for column in range(row)]
    if all(node.kind == "constant" and node.detail == 0 for pair in pairs for node in pair):
        diagonal = dict.fromkeys(matrix[index][index] for index in range(size))
        demand = "must be positive" if len(diagonal) == 1 else "must be positive definite, its diagonal too"
        return [positive(key, node, demand) for node in diagonal]

    def holds(values: Floats) -> Booleans:
        tensors = np.moveaxis(values, 0, -1).reshape(*values.shape[1:], size, size)
        # A unit diagonal makes the tolerances independent of units and of anisotropy.
        scale = np.sqrt(np.abs(np.diagonal(tensors, axis1=-2, axis2=-1)))
        scale = np.where(scale > 0, scale, 1.0)
        tensors = tensors / scale[..., None] / scale[..., None, :]
        symmetric = np.abs(tensors - tensors.swapaxes(-1, -2)).max(axis=(-1, -2)) <= 1e-10
        return symmetric & (np.linalg.eigvalsh(tensors)[..., 0] > 1e-14)

    nodes = tuple(node for row in matrix for node in row)
    return [Requirement(key, "must be symmetric and positive definite", nodes, holds)]
