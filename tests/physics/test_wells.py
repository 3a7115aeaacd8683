"""Wells give their whole rate wherever they lie, at the right place."""

import numpy as np
import pytest
from scipy.special import exp1

from parporo.spaces.projection import TimeRule
from tests.physics.helpers import INCOMPRESSIBLE, ROCK, at, close, ranks

HELD = [{"on": "all", "displacement": [0, 0]}]
WELLS = {
    "in a cell": ([4, 4], [[0.3, 0.6]]),
    "on a face": ([4, 4], [[0.5, 0.6]]),
    "at a vertex": ([4, 4], [[0.5, 0.5]]),
    "in a corner": ([4, 4], [[1, 1]]),
    "between the only cells": ([1, 2], [[0.3, 0.5]]),
    "along the only face": ([1, 2], [[0, 0.5], [1, 0.5]]),
    "along faces": ([4, 4], [[0.5, 0], [0.5, 1]]),
    "through vertices": ([4, 4], [[0, 0], [1, 1]]),
    "along the boundary, then in": ([4, 4], [[0, 0.1], [0, 0.6], [0.7, 0.3]]),
    "along edges": ([2, 2, 2], [[0.5, 0.5, 0.1], [0.5, 0.5, 1]]),
    "in a face": ([2, 2, 2], [[0.5, 0.1, 0.1], [0.5, 0.8, 1]]),
    "at a vertex in space": ([2, 2, 2], [[0.5, 0.5, 0.5]]),
}


@ranks
@pytest.mark.parametrize("shape", ["cartesian", "simplex", "voronoi"])
@pytest.mark.parametrize("name", WELLS)
def test_the_source_has_the_rate_and_the_centroid_of_the_well(comm, solve, shape, name):
    cells, path = WELLS[name]
    well = {"at": path[0]} if len(path) == 1 else {"path": path}
    # With next to no flow, the fluid stays where it is put.
    run = solve(
        {"shape": shape, "cells": cells},
        material=[ROCK | {"mobility": 1e-14}],
        boundary=[{"on": "all", "normal_displacement": 0}],
        well=[well | {"rate": 3.0}],
    )
    content, moments = run.fields().coefficients("fluid_content"), np.zeros(len(cells))
    for batch in run.system.space.batches:
        positions = batch.project(batch.site.locate())
        moments += np.einsum("icm,cm->i", positions, content[batch.cells])
    path = np.array(path, dtype=float)
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    centroid = lengths @ (path[1:] + path[:-1]) / (2 * lengths.sum()) if len(lengths) else path[0]
    close(run.balances.mass(run.state).stored, 3)
    close(comm.allreduce(moments), 3 * centroid)


@ranks
@pytest.mark.parametrize(
    "time",
    [{"steps": 3}, {"tolerance": 0.05, "scheme": "sdirk3"}, {"times": [0.2, 0.5, 0.55], "scheme": "sdirk3"}],
    ids=["euler", "adaptive", "listed"],
)
def test_a_rate_table_injects_its_integral(solve, time):
    well = [{"at": [0.5, 0.5], "rate": {"table": [[0.2, 0], [0.5, 2], [0.55, 2], [0.55, -1]]}}]
    run = solve({"cells": [1, 2]}, material=[ROCK], boundary=HELD, well=well, time={"end": 1.0, **time})
    close(run.balances.mass(run.state).stored, 0.3 + 0.1 - 0.45)


@ranks
def test_a_balanced_pair_of_wells_in_a_rigid_sealed_box(solve, solver):
    well = [{"path": [[x, 0], [x, 1]], "rate": rate} for x, rate in ((0.25, 1), (0.75, -1))]
    boundary, time = [{"on": "all", "normal_displacement": 0}], {"end": 1e4, "steps": 3}
    run = solve(
        {"cells": [4, 2]}, material=[INCOMPRESSIBLE], boundary=boundary, well=well, time=time, solver=solver
    )
    close(at(run, "darcy_flux", [0.4, 0.3]), [1, 0], 0.2)
    close(at(run, "pressure", [0.05, 0.3]) + at(run, "pressure", [0.95, 0.3]), 0)
    close(at(run, "pressure", [0.05, 0.3]), 0.5, 0.02)


def test_a_point_well_gives_the_solution_of_theis(solve):
    # A quarter of the plane, with a quarter of the rate. Far sides that slide keep the motion a gradient.
    boundary = [
        {"on": ["xmin", "ymin"], "normal_displacement": 0},
        {"on": ["xmax", "ymax"], "tangential_displacement": [0, 0], "pressure": 0},
    ]
    run = solve(
        {"cells": [12, 12]},
        discretization={"degree": 2},
        material=[ROCK],
        boundary=boundary,
        well=[{"at": [0, 0], "rate": 0.25}],
        time={"end": 0.02, "steps": 10, "scheme": "sdirk3"},
    )
    points = np.array([[0.2, 0.1], [0.3, 0.3], [0.05, 0.45]])
    exact = exp1((points**2).sum(axis=1) / (4 * 0.5 / 0.26 * 0.02)) / (4 * np.pi * 0.5)
    assert at(run, "pressure", *points) == pytest.approx(exact, rel=5e-3)


def test_a_well_and_a_probe_on_a_boundary_that_was_rounded(solve):
    mesh, point = {"cells": [2, 2], "size": [float(np.float32(0.7)), 1]}, [0.7, 0.3]
    well, probe = [{"at": point, "rate": 1}], [{"name": "edge", "at": point}]
    run = solve(mesh, material=[ROCK], boundary=HELD, well=well, probe=probe)
    close(run.balances.mass(run.state).stored, 1)
    assert run.probes()["edge"]["pressure"] > 0


@ranks
@pytest.mark.parametrize(("share", "upper"), [("length", 0.5), ("permeability", 1 / 101)])
def test_a_point_on_the_contact_with_a_tight_layer(build, comm, share, upper):
    run = build(
        {"cells": [1, 2]},
        material=[ROCK | {"mobility": [4, 25]}, ROCK | {"where": "y > 0.5", "mobility": 0.1}],
        boundary=[{"on": "all", "normal_displacement": 0}],
        well=[{"at": [0.3, 0.5], "rate": 2, "share": share}],
    )
    rates = run.system.loads(TimeRule.at(0)).sources[:, 0] * 0.5**0.5
    close(comm.allreduce(rates @ (run.mesh.geometry.cell_centres[:, 1] > 0.5)), 2 * upper)
    assert sum("factor of 100" in note for note in run.notes) == (share == "length")


@ranks
@pytest.mark.parametrize(("share", "upper"), [("length", 0.5), ("permeability", 1 / 101)])
def test_a_path_through_a_tight_layer(build, comm, share, upper):
    # Across the path the mobility is sqrt(4 * 25) below and 0.1 above; that along it does not count.
    run = build(
        {"cells": [1, 1, 2]},
        material=[ROCK | {"mobility": [4, 25, 1e-3]}, ROCK | {"where": "z > 0.5", "mobility": [0.1, 0.1, 7]}],
        boundary=[{"on": "all", "normal_displacement": 0}],
        well=[{"path": [[0.3, 0.3, 0], [0.3, 0.3, 1]], "rate": 2, "share": share}],
    )
    rates = run.system.loads(TimeRule.at(0)).sources[:, 0] * 0.5**0.5
    close(comm.allreduce(rates @ (run.mesh.geometry.cell_centres[:, 2] > 0.5)), 2 * upper)
    close(run.summary()["totals"][0]["value"], 2)
    assert ["well.0" in note and "factor of 100" in note for note in run.notes] == [True] * (
        share == "length"
    )
