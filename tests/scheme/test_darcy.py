"""The form c_h against the paper's, and its coercivity."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.linalg import block_diag, eigh

from parporo.arrays import Ragged
from parporo.hho.swip import PENALTY_MARGIN
from parporo.mesh.raw import CellBlock, RawMesh
from scripts.studies.verify_orders import MOBILITY
from tests.hho.paper import Cell
from tests.hho.specimens import assert_close
from tests.repair.builders import connect
from tests.scheme.runs import built, matrix_of


@dataclass
class Forms:
    """Matrices in each cell's monomials: parporo's c_h, and the three terms of the paper's."""

    actual: np.ndarray
    energy: np.ndarray
    jumps: np.ndarray
    consistency: np.ndarray


def checkerboard(comm, mesh, degree, jump, penalty=None, drained=True):
    """With κ anisotropic, and `jump` times smaller in every other cell. `mesh` may be a table."""
    given = None if isinstance(mesh, dict) else mesh
    dimension = given.dimension if given else len(mesh["cells"])
    count = (
        given.cell_count
        if given
        else np.prod(mesh["cells"]) * (mesh["shape"] != "simplex" or 4 * dimension - 6)
    )
    mobilities = np.array(MOBILITY)[:dimension, :dimension] / jump ** (np.arange(count) % 2)[:, None, None]
    settings = {
        "discretization": {"degree": degree} | ({"penalty": penalty} if penalty else {}),
        "time": {"end": 1, "steps": 1},
        "material": [
            {"lame_lambda": 1, "shear_modulus": 1, "mobility": {"cell_values": mobilities.reshape(count, -1)}}
        ],
        "boundary": [{"on": "all", "displacement": [0] * dimension} | ({"pressure": 0} if drained else {})],
    }
    with built(comm, settings if given else settings | {"mesh": mesh}, mesh=given) as simulation:
        space, darcy = simulation.system.space, simulation.system.darcy
        cells = [Cell(space.mesh.local, number, degree) for number in range(count)]
        changes = np.empty((count, space.modes, space.modes))
        for batch in space.batches:
            values = [
                cells[number].basis(at.T)
                for number, at in zip(batch.cells, batch.site.locate().swapaxes(0, 1))
            ]
            changes[batch.cells] = batch.project(np.moveaxis(values, 2, 0)).transpose(1, 2, 0)
        change = block_diag(*changes)
        actual = matrix_of(lambda unit: darcy.apply(unit.reshape(count, -1)), len(change))
        return Forms(
            change.T @ actual @ change,
            *papers_terms(space.mesh, cells, mobilities, drained, 0.5 if penalty else 1),
        )


def papers_terms(mesh, cells, mobilities, drained, power):
    """The average's weights go as the mobilities to `power`, which in the paper is a half."""
    modes, mobilities = len(cells[0].basis), mobilities[mesh.cells.ids]
    slopes = [cell.basis.slopes(cell.rule.points) for cell in cells]
    energy = block_diag(
        *(
            cell.rule.integral(slope @ kappa @ slope.swapaxes(1, 2))
            for cell, slope, kappa in zip(cells, slopes, mobilities)
        )
    )
    jumps, consistency = np.zeros((2, *energy.shape))
    for number, pair in enumerate(mesh.local.face_cells):
        pair = pair[pair >= 0]
        if len(pair) == 1 and not drained:
            continue
        face = next(face for face in cells[pair[0]].faces if face.number == number)
        at, normal = face.rule.points, face.normal
        kappas = mobilities[pair] @ normal @ normal
        weights = np.power(kappas[::-1], power) / np.power(kappas, power).sum()
        jump = np.hstack([sign * cells[cell].basis(at) for cell, sign in zip(pair, (1, -1))])
        average = np.hstack(
            [
                weight * cells[cell].basis.slopes(at) @ mobilities[cell] @ normal
                for cell, weight in zip(pair, weights)
            ]
        )
        block = np.ix_(*[(modes * pair[:, None] + np.arange(modes)).ravel()] * 2)
        jumps[block] += (jump.T * face.rule.weights) @ jump / np.mean(1 / kappas) / face.diameter
        consistency[block] += (jump.T * face.rule.weights) @ average
    return energy, jumps, consistency + consistency.T


def coercivity(form, norm):
    """The least ratio of two quadratic forms, the first being positive definite."""
    scales = np.diag(form) ** -0.5
    return 1 / eigh(scales[:, None] * norm * scales, scales[:, None] * form * scales, eigvals_only=True)[-1]


def four_cells_round_a_tiny_face():
    gap = 1e-7
    points = [(x, y) for y in (0, 0.5, 1) for x in (0, 0.5, 1)] + [(0.5 + gap, 0.5 + gap)]
    loops = [[0, 1, 4, 3], [1, 2, 5, 9, 4], [3, 4, 9, 7, 6], [9, 5, 8, 7]]
    nodes = Ragged.from_counts(np.array([4, 5, 5, 4]), np.concatenate(loops))
    return connect(RawMesh(np.array(points, dtype=float), [CellBlock("polygon", nodes)], "tiny"))


REGULAR = [
    *(
        ({"shape": shape, "cells": [3, 3]}, degree)
        for shape in ("cartesian", "simplex", "voronoi")
        for degree in (1, 3)
    ),
    ({"shape": "voronoi", "cells": [2, 2, 2]}, 2),
]
FLAT = [
    *(
        ({"shape": shape, "cells": [3, 3], "size": [1, 1e-3]}, 2)
        for shape in ("cartesian", "simplex", "voronoi")
    ),
    ({"shape": "simplex", "cells": [1, 1, 2], "size": [1, 1, 1e-3]}, 1),
]


@pytest.mark.parametrize("drained", [False, True])
@pytest.mark.parametrize(("mesh", "degree"), REGULAR)
def test_a_given_penalty_gives_the_papers_form(comm, mesh, degree, drained):
    forms = checkerboard(comm, mesh, degree, 7.0, 13.0, drained)
    assert_close(forms.actual, forms.energy + 13 * forms.jumps - forms.consistency)


@pytest.mark.parametrize(("mesh", "degree"), REGULAR)
def test_the_papers_form_stays_coercive_under_a_jump(comm, mesh, degree):
    forms = checkerboard(comm, mesh, degree, 1e8, 20.0 * degree**2)
    assert coercivity(forms.actual, forms.energy + forms.jumps) > 0.5


@pytest.mark.parametrize("jump", [1.0, 1e8])
@pytest.mark.parametrize(("mesh", "degree"), [*REGULAR, *FLAT, (four_cells_round_a_tiny_face(), 2)])
def test_the_default_penalty_meets_its_proved_bound(comm, mesh, degree, jump):
    forms = checkerboard(comm, mesh, degree, jump)
    assert coercivity(forms.actual, forms.actual + forms.consistency) > 1 - PENALTY_MARGIN**-0.5 - 1e-6


def test_the_papers_penalty_is_too_weak_on_flat_cells(comm):
    """Which is why it is not the default."""
    assert np.linalg.eigvalsh(checkerboard(comm, FLAT[0][0], 1, 1.0, 10.0).actual)[0] < -1
