"""Which cells get a `FaceStress`, and the finer rule that a derived force needs on them."""

from __future__ import annotations

from functools import partial

from parporo.expressions.field import Field
from parporo.materials.assumptions import tangent_spread
from parporo.materials.formula_laws import FormulaLaw
from parporo.materials.law import Law
from parporo.problem.problem import Problem
from parporo.spaces.batch import Batch
from parporo.spaces.projection import ProjectedData
from parporo.spaces.space import Space
from parporo.spaces.triangles import Triangles, are_triangles

# Below this degree, projecting the stress costs little accuracy.
LEAST_DEGREE = 4
# The faces' term grows with how far the tangent varies within a cell. Past this `tangent_spread` it could
# outweigh the solid's own stiffness.
WIDEST_SPREAD = 4.0


def smooth_triangles(problem: Problem, space: Space, first_release: bool) -> dict[Batch, Triangles]:
    """Those of high degree, with default weights and a suitable law. Not collective."""
    if first_release or problem.discretization.stabilization is not None or space.degree < LEAST_DEGREE:
        return {}
    # An initial stress, and that of placed cells, is met by a strain whose projected stress it is.
    if problem.initial.equilibrium or problem.windows:
        return {}
    plane = space.dimension == 2 and not space.axisymmetric
    suited = [plane and _is_mildly_nonlinear(material.law) for material in problem.materials]
    return {
        batch: Triangles(batch) for batch in space.batches if suited[batch.material] and are_triangles(batch)
    }


def _is_mildly_nonlinear(law: Law) -> bool:
    uniform = isinstance(law, FormulaLaw) and law.uniform
    return uniform and not law.linear and tangent_spread(law, 2) <= WIDEST_SPREAD


def add_derived_force(data: ProjectedData, space: Space, force: Field, finer: dict[Batch, Triangles]) -> None:
    """That of an exact solution is as rough as its stress, so it gets the same rule. Not collective."""
    for batch in space.batches:
        if triangles := finer.get(batch):
            for rows in triangles.runs():
                data.add(
                    batch.cells[rows], force.sample(triangles.site(rows)), partial(triangles.project, rows)
                )
        else:
            data.add(batch.cells, force.sample(batch.site), batch.project_by_cell)
