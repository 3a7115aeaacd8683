"""Notes on rock whose zero mobility does not do what it seems to. All is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from parporo.mesh.repair.axes import is_corner_point
from parporo.problem.problem import Problem
from parporo.spaces.pores import Pores
from parporo.spaces.space import Space
from parporo.spaces.supports import FLUID, Placed
from parporo.spelling import counted

# Shares of a cell's mobility that cross a face: less than the first comes of rounded coordinates, and more
# than the second is no face of a layer.
LEANING = 1e-6, 0.05


def pore_notes(problem: Problem, space: Space, pores: Pores, conditions: Sequence[Placed]) -> Iterator[str]:
    """`conditions` are those that `Pores.reached` left."""
    yield from pores.notes
    if not pores.obstructed:
        return
    if not space.max(~pores.fluidless) and problem.exact is None:
        for field in filter(None, (problem.initial.pressure, problem.initial.fluid_content)):
            yield f"{field.key} has no effect, since no cell holds any fluid."
    yield from _leaning_faces(space, pores)
    yield from _undetermined_layers(space, pores, conditions)
    yield from _divided_cells(problem, space, pores)


def _leaning_faces(space: Space, pores: Pores) -> Iterator[str]:
    shares = np.concatenate([[], *(part.ravel() for part in pores.crossing)])
    most = space.max(shares[shares < LEANING[1]] * is_corner_point(space.mesh.local))
    if most > LEANING[0]:
        yield (
            "A permeability of 0 along one axis does not quite seal this grid's layers: their faces lean "
            f"from the cells' axes, so up to {most:.1g} of the permeability acts across them. To seal a "
            "layer, set all three of its permeabilities to 0."
        )


def _undetermined_layers(space: Space, pores: Pores, conditions: Sequence[Placed]) -> Iterator[str]:
    held = ~(pores.singular & pores.empty) | pores.tight
    for condition, faces in conditions:
        held[space.mesh.local.cells_beside(faces)] |= condition.kind in FLUID and condition.kind != "outflow"
    if space.max(~held) and (pores.flow_bodies.sum(held) == 0).any():
        yield (
            "Some sealed layers have no storage, no biot_coefficient and no mobility across them, so nothing "
            "fixes how their pressure varies in that direction, and it may depend on the solver. Give them a "
            "storage."
        )


def _divided_cells(problem: Problem, space: Space, pores: Pores) -> Iterator[str]:
    count = 0
    for batch in space.batches:
        material, holding = problem.materials[batch.material], np.zeros((1, 1), dtype=bool)
        for field in (material.biot_coefficient, material.storage, material.mobility):
            if not holding.all():
                values = field.sample(batch.site)(0.0)
                holding = holding | values.reshape(-1, *values.shape[-2:]).any(axis=0)
        count += int((~holding.all(axis=1) & ~pores.fluidless[batch.cells]).sum())
    if count := int(space.sum([count])[0]):
        yield (
            f"In parts of {counted(count, 'cell')}, mobility, storage and biot_coefficient are all zero, so "
            "the pressure in those cells is unreliable. Give that rock its own material, with porous = false."
        )
