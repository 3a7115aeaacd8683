"""The true error of a run in the norm of the error estimate, against its exact solution."""

from contextlib import closing

import numpy as np
from mpi4py import MPI

from parporo.api.communicator import communicator_of
from parporo.expressions.calculus import differentiate
from parporo.expressions.field import Site
from parporo.expressions.formula import Formula
from parporo.expressions.functions import COORDINATES
from parporo.geometry.quadrature import simplex_rule
from parporo.materials.formula_laws import to_components
from parporo.results.estimate import ErrorEstimator
from parporo.simulation import Analysis
from parporo.spaces.points import modes_at
from parporo.terms.coupling import Coupling
from parporo.terms.equilibrium import Equilibrium

CELLS_AT_ONCE = 32


def effectivity(case):
    """The estimate over the true error, at the end of a run on one rank."""
    with closing(Analysis(*case._build(communicator_of(MPI.COMM_SELF)))) as analysis:
        analysis.run()
        estimate = ErrorEstimator(analysis.system)(analysis.state, analysis.fields())
        return float(np.sqrt(estimate.squares.sum() / true_squares(analysis).sum()))


def true_squares(analysis):
    """The squared errors of the solid and of the pressure. Materials must be uniform in each cell.

    Where nothing fixes the pressure's level, in a single body, a difference in level is no error.
    """
    system, state, exact = analysis.system, analysis.state, analysis.problem.exact
    space, moved = system.space, exact.displacement.nodes
    slopes = [differentiate(moved, axis) for axis in COORDINATES[: space.dimension]]
    nodes = to_components(slopes) + ([moved[0] / COORDINATES[0]] if space.axisymmetric else [])
    formula = Formula("exact", [*nodes, *exact.pressure.nodes], (len(nodes) + 1,))
    strains, pressure = system.term(Equilibrium).strains(state.vector), space.split(state.vector).pressure
    squares, level = np.zeros(2), np.zeros(2)
    for (batch, solid), strain in zip(system.solids.items(), strains):
        computed = np.concatenate([strain, pressure[batch.cells, None]], axis=1)
        stiffness = solid.stiffness[:, :: space.modes, :: space.modes]
        stiffness = np.broadcast_to(stiffness, (len(batch), *stiffness.shape[1:]))
        biot = system.term(Coupling).biot[batch][:, 0, 0]
        capacity = system.storage[batch.cells] + biot**2 / system.shear[batch.cells]
        for rows in np.array_split(np.arange(len(batch)), 1 + len(batch) // CELLS_AT_ONCE):
            points, weights = cone_points(space, batch, rows)
            site = Site(points.swapaxes(0, 1).copy, batch.cells[rows], batch.mesh.cell_data, batch.material)
            error = computed[rows] @ modes_at(batch, rows, points)[:, : space.modes]
            error -= state.rule.mean(formula.sample(site)).swapaxes(0, 1)
            squares[0] += np.vdot(error[:, :-1] * weights[:, None], stiffness[rows] @ error[:, :-1])
            squares[1] += capacity[rows] @ (error[:, -1] ** 2 * weights).sum(axis=1)
            level += capacity[rows] @ np.stack([error[:, -1] * weights, weights], axis=2).sum(axis=1)
    if analysis.solver.jacobian.sealed(True).floating.any():
        squares[1] -= level[0] ** 2 / level[1]
    return squares


def cone_points(space, batch, rows):
    """Points (rows, dimension, points) and weights, on the simplices from each centre to its facets."""
    mesh, dimension, sides = space.mesh, space.dimension, batch.facet_sides[rows]
    corners = mesh.local.points[mesh.local.faces.padded(sides.ravel() // 2)]
    fans = [[0, 1]] if dimension == 2 else [[0, i, i + 1] for i in range(1, corners.shape[1] - 1)]
    centres = mesh.geometry.cell_centres[batch.cells[rows]]
    arms = (
        corners[:, fans].reshape(*sides.shape, len(fans), dimension, dimension) - centres[:, None, None, None]
    )
    signs = (1 - 2 * (sides % 2)) * (np.diff(sides, axis=1, prepend=-1) != 0)
    volumes = np.linalg.det(arms) * signs[..., None] / (2 if dimension == 2 else 6)
    nodes, shares = simplex_rule(dimension, space.degree + 2)
    points = (nodes[:-1].T @ arms).reshape(len(rows), -1, dimension) + centres[:, None]
    weights = (volumes[..., None] * shares).reshape(len(rows), -1)
    return points.swapaxes(1, 2), space.weight.times(weights, points, 0.0)
