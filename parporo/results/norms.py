"""The paper's two error measures."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.assembly.data import Datum, TimeRule
from parporo.assembly.sealed import SealedBodies
from parporo.assembly.space import Space
from parporo.parallel.collective import collective
from parporo.problem.problem import Exact
from parporo.stepping.state import State


class Interpolant:
    """The L² projections of a displacement and a pressure on every cell and face. Collective."""

    def __init__(self, space: Space, exact: Exact) -> None:
        self._space = space
        owned_faces = space.mesh.faces.owned
        with collective(space.comm):
            self._pressure = Datum(space.cell_count, space.modes).add_in_cells(space, exact.pressure)
            self._cells = Datum(space.cell_count, space.dimension, space.modes).add_in_cells(
                space, exact.displacement
            )
            self._faces = Datum(owned_faces, space.dimension, space.face_modes)
            for patch in space.patches(np.arange(owned_faces)):
                self._faces.add(patch.faces, exact.displacement.sample(patch.site), patch.project)

    def __call__(self, rule: TimeRule) -> Floats:
        with collective(self._space.comm):
            return np.concatenate(
                [datum(rule).ravel() for datum in (self._pressure, self._cells, self._faces)]
            )


def strain_norm_squared(space: Space, vector: Floats) -> float:
    """This rank's share of the square of the discrete strain norm. Collective."""
    total = 0.0
    for batch, displacement in zip(space.batches, space.localize(vector), strict=True):
        weights = np.repeat(1 / batch.shapes.face_diameters, space.face_modes, axis=1)[:, None]
        total += batch.elastic.strain_norm_squared(displacement, batch.shapes.derivatives, weights)[0]
    return total


class ErrorNorms:
    """L² norms in time of the distance to the exact solution's interpolate. Collective.

    sums: the squares so far of the displacement and pressure errors, then of the interpolate's two norms.
    """

    def __init__(self, space: Space, exact: Exact, sealed: SealedBodies) -> None:
        self._space, self._sealed = space, sealed
        self._interpolant = Interpolant(space, exact)
        self.sums = np.zeros(4)

    def add(self, state: State) -> None:
        space, sealed = self._space, self._sealed
        exact = self._interpolant(state.rule)
        error = state.vector - exact
        if sealed.floating.any():
            constant = space.split(error).pressure[:, 0]
            constant -= sealed.uniform(sealed.totals(constant), sealed.floating)
        squares = []
        for vector in (error, exact):
            pressure = vector[: space.pressure_size]
            squares += [strain_norm_squared(space, vector), float(pressure @ pressure)]
        self.sums = self.sums + state.last_step * space.sum(squares)

    def report(self) -> dict[str, float | None]:
        """A relative error is None where the exact solution's norm is zero."""
        roots = np.sqrt(self.sums).tolist()
        names = "displacement", "pressure"
        relative = [error / size if size else None for error, size in zip(roots[:2], roots[2:], strict=True)]
        return dict(
            zip([*names, *(f"{name}_relative" for name in names)], [*roots[:2], *relative], strict=True)
        )
