"""Watching a Krylov solve, and saying where its trouble is if it stalls."""

from __future__ import annotations

from math import inf, log

import numpy as np
from petsc4py import PETSc

from parporo.activity import detail
from parporo.arrays import Floats
from parporo.linalg.columns import extents
from parporo.spaces.space import Space
from parporo.spelling import describe_point

# A solve is judged from this iteration on, by its rate over the latter half of that many.
PATIENCE = 50


class Watch:
    """A KSP monitor. It ends a solve that would not reach its tolerance within `budget` iterations.

    It does so by lowering the solver's limit, which the caller must put back.
    """

    def __init__(self) -> None:
        self.budget: float = inf
        self._norms: list[float] = []

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        # A restart reports its iteration again.
        self._norms[iteration:] = [norm]
        detail(f"iteration {iteration}, residual {norm:.1e}")
        if iteration >= PATIENCE and self.budget < inf and len(self._norms) > iteration:
            relative, absolute = ksp.getTolerances()[:2]
            if self._expected(max(absolute, relative * self._norms[0])) > self.budget:
                ksp.setTolerances(max_it=iteration)

    def _expected(self, target: float) -> float:
        span, latest = PATIENCE // 2, self._norms[-1]
        earlier = self._norms[-1 - span]
        if latest <= target:
            return 0.0
        if not (latest < earlier and target > 0):
            return inf
        return len(self._norms) + span * log(latest / target) / log(earlier / latest)


def locate_trouble(space: Space, residual: Floats) -> str:
    """A sentence on the cell where a scaled, condensed residual is largest. Collective."""
    numbering, sizes = space.faces.numbering, extents(space)
    flatness = sizes[:, -1] / sizes[:, 0]
    if space.sum([not np.isfinite(residual).all()])[0]:
        subject, weights = "The flattest cell is", flatness
    else:
        faces, pressure = np.split(residual**2, [numbering.owned * space.face_block])
        solid, fluid = space.sum([faces.sum(), pressure.sum()])
        field = "displacement" if solid > fluid else "pressure"
        subject = f"What is left is mostly in the {field}, and largest in"
        on_faces, sides = np.zeros(numbering.count), space.faces.topology.cell_sides
        on_faces[: numbering.owned] = faces.reshape(-1, space.face_block).sum(axis=1)
        numbering.update(on_faces)
        weights = np.bincount(sides.rows, on_faces[sides.values // 2], space.cell_count)
        if solid <= fluid and space.cell_count:
            weights = pressure.reshape(space.cell_count, -1).sum(axis=1)
    worst = -1.0, ""
    if space.cell_count:
        cell, data = int(weights.argmax()), space.mesh.local.cell_data
        name = f"cell {space.mesh.cells.ids[cell]}"
        if all(axis in data and data[axis].ndim == 1 and np.isfinite(data[axis][cell]) for axis in "IJK"):
            name = f"the cell I, J, K = {', '.join(f'{data[axis][cell]:.0f}' for axis in 'IJK')}"
        place = describe_point(space.mesh.geometry.cell_centres[cell])
        shape = f"{flatness[cell]:,.0f} times as wide as thick"
        worst = float(weights[cell]), f"{name} at {place}, which is {shape}"
    return f"{subject} {space.comm.allreduce(worst, max)[1]}"
