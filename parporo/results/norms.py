"""The paper's two error measures."""

from __future__ import annotations

from functools import partial

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.kernels.sweep import Sweep
from parporo.model.sealed import SealedBodies
from parporo.model.state import State
from parporo.parallel.collective import collective
from parporo.problem.problem import Exact
from parporo.spaces.batch import Batch
from parporo.spaces.projection import ProjectedData, TimeRule
from parporo.spaces.space import Space

_ERRORS = ("displacement", "pressure", "displacement_relative", "pressure_relative")
# On the axis, a radial displacement below this part of the largest displacement is round-off.
CLOSED_AXIS = 1e-6


class Interpolant:
    """The L² projections of a displacement and a pressure on every cell and face. Collective."""

    def __init__(self, space: Space, exact: Exact) -> None:
        self._space = space
        self._owned = np.arange(space.faces.numbering.owned)
        self._facets = space.faces.facets(self._owned)
        with collective(space.comm):
            self._pressure = ProjectedData(space.cell_count, space.modes).add_in_cells(space, exact.pressure)
            self._cells = ProjectedData(space.cell_count, space.dimension, space.modes).add_in_cells(
                space, exact.displacement
            )
            self._faces = ProjectedData(len(self._facets), space.dimension, space.facet_modes)
            for patch in space.patches(self._facets):
                rows = np.searchsorted(self._facets, patch.faces)
                self._faces.add(rows, exact.displacement.sample(patch.site), patch.project)

    def __call__(self, rule: TimeRule) -> Floats:
        with collective(self._space.comm):
            faces = self._space.faces.project(self._facets, self._faces(rule), self._owned)
            return np.concatenate([part.ravel() for part in (self._pressure(rule), self._cells(rule), faces)])


class StrainNorm:
    """The paper's discrete strain norm."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._sweep = Sweep([space.dimension * space.modes, space.face_block], [1], overwrite=True)
        for batch in space.batches:
            function = partial(self._on_cells, batch, batch.shapes.low_derivatives)
            self._sweep.add(function, batch.cells, batch.faces, batch.cells)

    def _on_cells(self, batch: Batch, derivatives: Floats, cells: Floats, faces: Floats) -> list[Floats]:
        weights = np.repeat(1 / batch.shapes.face_diameters, self._space.face_modes, axis=1)[:, None]
        displacement = batch.elastic.join(cells, faces)
        return [batch.elastic.strain_norm_squared(displacement, derivatives, weights)]

    def squared(self, vector: Floats) -> float:
        """This rank's share. Collective."""
        parts, squares = self._space.split(self._space.ghosted(vector)), np.empty(self._space.cell_count)
        self._sweep(parts.cells, parts.faces, squares)
        return float(squares.sum())


def _check_axis(space: Space, interpolate: Floats) -> None:
    """Refuse an exact solution that opens a hole, since its hoop strain has no finite energy. Collective."""
    faces = space.split(interpolate).faces
    values = abs(faces) / space.facet_roots[: len(faces), None, None]
    if space.max(values[space.axis, 0]) > CLOSED_AXIS * space.max(values):
        raise InputError("exact.displacement: its radial component must be 0 on the axis, at x = 0")


class ErrorNorms:
    """L² norms in time of the distance to the exact solution's interpolate. Collective.

    sums: the squares so far of the displacement and pressure errors, then of the interpolate's two norms.
    """

    def __init__(self, space: Space, exact: Exact, sealed: SealedBodies) -> None:
        self._space, self._sealed = space, sealed
        self._interpolant, self._strain_norm = Interpolant(space, exact), StrainNorm(space)
        self.sums = np.zeros(4)

    def add(self, state: State) -> None:
        space, sealed = self._space, self._sealed
        exact = self._interpolant(state.rule)
        sealed.pores.only(space.split(exact).pressure)
        if space.axisymmetric:
            _check_axis(space, exact)
        error = state.vector - exact
        if sealed.floating.any():
            constant = space.split(error).pressure[:, 0]
            constant -= sealed.uniform(sealed.totals(constant), sealed.floating)
        squares = []
        for vector in (error, exact):
            pressure = vector[: space.pressure_size]
            squares += [self._strain_norm.squared(vector), float(pressure @ pressure)]
        self.sums = self.sums + state.last_step * space.sum(squares)

    def report(self) -> dict[str, float | None]:
        """A relative error is None where the exact solution's norm is zero."""
        roots = np.sqrt(self.sums).tolist()
        relative = [error / size if size else None for error, size in zip(roots[:2], roots[2:], strict=True)]
        return dict(zip(_ERRORS, [*roots[:2], *relative], strict=True))
