"""Warped faces that are kept whole: exactness, balances, ranks, and the key that chooses them."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

import parporo
from parporo.api.description import memory_estimate
from parporo.errors import InputError
from parporo.parallel.collective import on_root
from parporo.spaces.faces import WholeFaces
from scripts.studies.common.field_grids import FieldGrid
from scripts.studies.verify_orders import MOBILITY, STIFFNESS, errors, manufactured
from tests.scheme.runs import assert_same, built, changed, example, solved, summary, unknowns

DIRECT = {"linear": "direct", "tolerance": 1e-12}
BOXES = {"cells": [2, 2, 2], "size": [1.0, 0.7, 1.2], "perturbation": 0.2}
ROUGH = FieldGrid(cells=(3, 2, 3), seed=2, faults=1, throw=4, pinched=0.4, scattered=0, clustered=0, depth=0)


@pytest.fixture
def grid(comm, shared_path):
    """The rough grid, shrunk to a width of about 1."""
    return {"file": on_root(comm, lambda: str(ROUGH.write(shared_path / "rough.grdecl"))), "scale": 1 / 300}


def patch(mesh, degree):
    """Both fields are of degree k, under every kind of condition that leaves a face whole.

    The plane between the conditions crosses warped faces.
    """
    sliding, leaning = ("bottom", "imax") if "file" in mesh else ("zmin", "xmax")
    forms = ["(0.5 + x - 0.7*y + 0.4*z)", "(0.3*x + y - z)", "(1 - x + 0.6*y + 0.5*z)"]
    moved = [f"{form}**{degree} + {axis}" for form, axis in zip(forms, "yzx")]
    return {
        "mesh": mesh,
        "discretization": {"degree": degree},
        "time": {"end": 0.3, "steps": 1},
        "material": [{"stiffness": STIFFNESS, "biot_coefficient": 0.6, "storage": 0.1, "mobility": MOBILITY}],
        "boundary": [
            {"where": "x < 0.2", "displacement": "exact"},
            {"where": "x >= 0.2", "traction": "exact"},
            {"on": sliding, "where": "x >= 0.2", "displacement_z": moved[2]},
            {"on": leaning, "displacement_x": moved[0], "displacement_y": moved[1]},
            {"where": "y < 0.25", "outflow": "exact"},
            {"where": "y >= 0.25", "pressure": "exact"},
        ],
        "exact": {"displacement": moved, "pressure": f"{forms[2]}**{degree} + 2*y"},
        "solver": DIRECT,
    }


def loaded(mesh):
    """No closed form: a weight, a pressure on the top, and a source."""
    held, pressed = ("bottom", "top") if "file" in mesh else ("zmin", "zmax")
    return {
        "mesh": mesh,
        "time": {"end": 0.3, "steps": 2},
        "material": [{"lame_lambda": 2, "shear_modulus": 1, "storage": 0.1, "mobility": 0.05}],
        "load": {"force": [0.1, 0, -1], "source": "1 + x"},
        "boundary": [
            {"on": held, "displacement": [0, 0, 0]},
            {"on": pressed, "normal_stress": -2, "pressure": 0},
        ],
        "solver": DIRECT,
    }


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("rough", [False, True], ids=["boxes", "grid"])
def test_the_patch_test(comm, grid, degree, rough):
    with solved(comm, patch(grid if rough else BOXES, degree)) as simulation:
        assert isinstance(simulation.system.space.faces, WholeFaces)
        result = simulation.summary()
    assert result["errors"]["displacement_relative"] < 1e-9
    assert result["errors"]["pressure_relative"] < 1e-9


@pytest.mark.mpi(ranks=[1, 3])
def test_forces_and_fluid_balance(comm, grid):
    with solved(comm, loaded(grid)) as simulation:
        result, local, geometry = simulation.summary(), simulation.mesh.local, simulation.mesh.geometry
    top = local.boundaries["top"]
    pressed = -2 * comm.allreduce(geometry.face_measures[top] @ geometry.face_normals[top])
    weight = result["mesh"]["measure"] * np.array([0.1, 0, -1])
    sides = result["boundaries"]
    assert sides["top"]["force"] == pytest.approx(pressed, abs=1e-10)
    assert sides["top"]["reaction"] == [0, 0, 0]
    assert sides["bottom"]["reaction"] == pytest.approx(-pressed - weight, abs=1e-10)
    assert sides["all"]["force"] == pytest.approx(-weight, abs=1e-10)
    assert sides["top"]["outflow"] > 0 and result["mass_balance"] < 1e-10


@pytest.mark.mpi(ranks=[3])
@pytest.mark.parametrize("cells", [ROUGH.cells, (2, 1, 1)], ids=["all have cells", "one has none"])
def test_ranks_change_nothing(comm, shared_path, cells):
    rough = ROUGH if cells == ROUGH.cells else FieldGrid(cells, faults=0, clustered=0, scattered=0, depth=0)
    path = on_root(comm, lambda: str(rough.write(shared_path / "grid.grdecl")))
    settings, results = changed(loaded({"file": path, "scale": 1 / 300}), discretization={"degree": 2}), []
    for group in (comm, MPI.COMM_SELF):
        with solved(group, settings) as simulation:
            space = simulation.system.space
            assert isinstance(space.faces, WholeFaces)
            # Round-off turns the modes that a warp adds, so the faces are compared facet by facet.
            facets = simulation.mesh.faces
            stored = simulation.snapshot().faces["displacement"]
            ids, rows = map(np.concatenate, zip(*group.allgather((facets.ids[: facets.owned], stored))))
            results.append([*unknowns(simulation)[:2], rows[np.argsort(ids)]])
    assert_same(*results, 1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_modes_are_orthonormal(comm, grid, degree):
    with built(comm, patch(grid, degree)) as simulation:
        joined = simulation.system.space.faces.joined
    embedding = joined.modes.embedding
    grams = np.zeros((len(joined.measures), embedding.shape[1], embedding.shape[1]))
    np.add.at(grams, joined.of_facets, embedding @ embedding.swapaxes(1, 2))
    present = np.einsum("fii->fi", grams) > 0.5
    np.testing.assert_allclose(grams, present[..., None] * np.eye(present.shape[1]), atol=1e-11)
    planar = (degree + 1) * (degree + 2) // 2
    assert present[:, :planar].all() and present[:, planar:].any()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("rough", [False, True], ids=["boxes", "grid"])
def test_only_rigid_motions_have_no_energy(comm, grid, degree, rough):
    with built(comm, patch(grid if rough else BOXES, degree)) as simulation:
        solids = simulation.system.solids.values()
    for solid in solids:
        elastic, count = solid.batch.elastic, len(solid.batch)
        size = 3 * elastic.gradient.shape[1]
        units = np.tile(np.eye(size).reshape(1, size, 3, -1), (count, 1, 1, 1))
        strains = elastic.strain(units)
        matrices = elastic.forces(units, strains, 2 * strains, solid.stabilization).reshape(count, size, size)
        values = np.linalg.eigvalsh(matrices)
        assert np.all((values < 1e-13 * values[:, -1:]).sum(axis=1) == 6)


def test_a_number_for_the_stabilisation_gives_the_first_releases_errors(comm):
    settings = changed(
        manufactured(3, 1, "cartesian", "linear", 0.5, 3),
        mesh={"perturbation": 0.2},
        discretization={"stabilization": 2.0},
        solver=DIRECT,
    )
    assert errors(comm, settings) == pytest.approx([2.740057511223e-2, 1.145202671218e-2], rel=1e-9)
    with pytest.raises(InputError, match="^discretization.warped_faces: .* discretization.stabilization"):
        errors(comm, changed(settings, discretization={"warped_faces": "whole"}))


def test_perturbed_boxes_cost_little_more_than_regular_ones(comm):
    """At a perturbation of 0.2 about one face in a hundred is folded too sharply to be joined."""
    sizes, memory = [], []
    for perturbation, warped_faces in ((0, "whole"), (0.15, "whole"), (0.15, "split")):
        settings = loaded({"cells": [5, 5, 5], "perturbation": perturbation})
        with built(comm, changed(settings, discretization={"warped_faces": warped_faces})) as simulation:
            space = simulation.system.space
        sizes.append(space.size - space.face_start)
        memory.append(memory_estimate(space.mesh, 1, "fieldsplit", space.faces))
    assert sizes[0] < sizes[1] <= 4 / 3 * sizes[0] < sizes[2]
    assert memory == sorted(set(memory))


def test_the_user_hears_of_whole_faces_and_of_split(comm):
    settings = example(
        comm, "patch", 'mesh.shape="cartesian"', "mesh.perturbation=0.1", 'solver.linear="direct"'
    )
    split = summary(comm, settings)
    assert split["errors"]["displacement_relative"] < 1e-10 and not split["notes"]
    whole = parporo.Case(**changed(settings, discretization={"warped_faces": "whole"}))
    with closing(parporo.Simulation(whole, comm)) as simulation:
        text = simulation.check()
    assert text.count("the displacement has 240 faces") == 1 and 'warped_faces = "split"' in text
