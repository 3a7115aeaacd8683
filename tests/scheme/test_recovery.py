"""The reported fields of degree k+1, and the default weights in 3D."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo.hho.elasticity import elastic_operators
from parporo.results.final_errors import final_errors
from tests.scheme.runs import built, changed, example, solved

ROCK = {"lame_lambda": 1.0, "shear_modulus": 1.0, "biot_coefficient": 0.8, "storage": 0.1, "mobility": 1.0}
POINTS = np.random.default_rng(0).random((200, 3))


def waves(shape, degree, cells):
    return {
        "mesh": {"shape": shape, "cells": cells, "perturbation": 0.15 * (len(cells) == 2)},
        "discretization": {"degree": degree},
        "time": {"end": 1.0, "steps": 1, "scheme": "bdf2"},
        "material": [ROCK],
        "exact": {
            "displacement": ["t*sin(3*x*y + 4*y)", "t*cos(4*x - 3*y)", "t*sin(3*z + 2*x)"][: len(cells)],
            "pressure": "t*cos(3*x + 4*y + x*y)",
        },
        "probe": [{"name": "a", "at": [0.31] * len(cells)}],
        "solver": {"tolerance": 1e-11},
    }


def unrecovered(run, state=None):
    fields = run.fields(state)
    fields.polynomials = lambda name, cells=None: fields.coefficients(name)
    return fields


@pytest.mark.parametrize(
    ("shape", "degree", "cells"),
    [("simplex", 1, [12, 12]), ("simplex", 4, [6, 6]), ("voronoi", 2, [10, 10]), ("cartesian", 2, [5, 5, 5])],
)
def test_errors_fall_while_means_and_laws_hold(comm, shape, degree, cells):
    with solved(comm, waves(shape, degree, cells)) as run:
        given = run.problem.exact, 1.0, run.solver.jacobian.sealed(True)
        before, after = final_errors(run.system.space, unrecovered(run), *given), run.summary()["errors"]
        assert all(after[name] < 0.6 * before[name] for name in before)
        fields, names = run.fields(), ["pressure", "strain", "effective_stress", "total_stress"]
        for name in names:
            assert (fields.polynomials(name)[..., 0] == fields.coefficients(name)[..., 0]).all()
        pressure, strain, stress, total = fields.each_at(names, POINTS[:, : len(cells)]).values()
    dilation = np.trace(strain, axis1=1, axis2=2)[:, None, None]
    np.testing.assert_allclose(stress, 2 * strain + dilation * np.eye(3), atol=1e-11)
    np.testing.assert_allclose(total, stress - 0.8 * pressure[:, None, None] * np.eye(3), atol=1e-11)


@pytest.mark.mpi(ranks=[1, 3])
def test_a_probe_has_the_whole_fields_value_on_any_ranks(comm):
    def values(group):
        with solved(group, waves("simplex", 1, [24, 24])) as run:
            point, probe = np.array([[0.31, 0.31]]), run.summary()["probes"]["a"]
            whole = run.fields()
            whole.polynomials("total_stress")
            pressure, stress = whole.at("pressure", point)[0], whole.at("effective_stress", point)[0, 0, 0]
            assert (probe["pressure"], probe["effective_stress"][0]) == pytest.approx(
                (pressure, stress), 1e-12
            )
            assert abs(pressure - unrecovered(run).at("pressure", point)[0]) > 1e-5
            return whole.at("total_stress", POINTS[:, :2])

    alone = comm.bcast(values(MPI.COMM_SELF) if comm.rank == 0 else None)
    np.testing.assert_allclose(values(comm), alone, atol=1e-7)


def column(shape, degree, **tables):
    return {
        "mesh": {"shape": shape, "cells": [4, 12], "size": [1 / 3, 1.0]},
        "discretization": {"degree": degree},
        "time": {"end": 0.05, "times": np.geomspace(1e-4, 0.05, 10).tolist()},
        "material": [ROCK | {"biot_coefficient": 1.0, "storage": 0.0}],
        "boundary": [
            {"on": ["xmin", "xmax"], "normal_displacement": 0},
            {"on": "ymin", "displacement": [0, 0]},
            {"on": "ymax", "pressure": 0, "traction": [0, -1]},
        ],
    } | tables


@pytest.mark.parametrize("shape", ["cartesian", "simplex"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_boundary_layer_overshoots_no_more(comm, shape, degree):
    points = POINTS[:, :2] * [1 / 3, 1]
    with built(comm, column(shape, degree)) as run:
        for state in run.steps():
            before, after = (
                fields.at("pressure", points) for fields in (unrecovered(run), run.fields(state))
            )
            assert after.max() < max(before.max(), 1.0) + 1e-4


@pytest.mark.parametrize(
    "tables",
    [
        {"material": [ROCK | {"biot_coefficient": 0.0, "shear_modulus": "1 + 0.1 * (floor(6 * y) > 2)"}]},
        {"material": [ROCK | {"biot_coefficient": 0.0, "density": "1 + (y > 1/3) + (y > 2/3)"}]},
    ],
)
def test_a_jump_in_the_data_is_not_smeared(comm, tables):
    """The strain is linear in each layer, so the scheme has it exactly."""
    tables["material"][0].setdefault("density", 1.0)
    with solved(
        comm, column("simplex", 1, load={"gravity": [0, -1]}, fluid={"density": 0.0}, **tables)
    ) as run:
        points = POINTS[:, :2] * [1 / 3, 1]
        expected = unrecovered(run).at("strain", points)
        np.testing.assert_allclose(run.fields().at("strain", points), expected, atol=1e-9)


def test_the_footings_pressure_is_within_a_percent_on_eight_cells_a_side(comm):
    with solved(comm, example(comm, "footing", "mesh.cells=[8,8,8]")) as run:
        assert run.probes()["below"]["pressure"] == pytest.approx(8.5, rel=0.012)


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("shape", ["cartesian", "simplex"])
def test_an_equilibrium_under_the_former_weights_stays_at_rest(comm, shape, monkeypatch):
    settings = {
        "mesh": {"shape": shape, "cells": [2, 2, 2]},
        "time": {"end": 1.0, "steps": 2},
        "material": [ROCK | {"density": 2.0}],
        "load": {"gravity": [0, 0, -1]},
        "fluid": {"density": 1.0},
        "initial": {"state": "equilibrium"},
        "boundary": [{"on": "zmin", "displacement": [0, 0, 0]}, {"on": "zmax", "pressure": 0}],
    }
    with monkeypatch.context() as former:
        former.setattr("parporo.hho.stabilization.STIFFENING", 1.0)
        if shape == "simplex":
            former.setattr(
                "parporo.spaces.batch.elastic_operators", lambda shapes, _: elastic_operators(shapes)
            )
        with built(comm, settings) as run:
            next(run.steps())
            snapshot, start = run.snapshot(), run.state.vector
    assert "stiffening" not in snapshot.cells
    for steps in (2, 3):  # The second time, from a snapshot with the offsets.
        with built(comm, changed(settings, time={"end": steps / 2, "steps": steps})) as run:
            run.restore(snapshot)
            run.run()
            snapshot, space = run.snapshot(), run.system.space
            assert space.norm(run.state.vector - start) < 1e-8 * space.norm(start)
