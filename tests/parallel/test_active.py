"""The active part of a mesh, and vectors carried from one part to another."""

import numpy as np
import pytest
from mpi4py import MPI

from parporo.mesh.active import active_part, place_in_whole
from parporo.mesh.distribute import distribute, without_loose_points
from parporo.mesh.geometry import measure
from parporo.mesh.mesh import OUTSIDE
from parporo.phases.rows import on_part
from parporo.spaces.faces import WholeFaces
from parporo.spaces.space import Space
from tests.parallel.meshes import content, decorated, fused, serial, whole_content
from tests.scheme.runs import assert_same, solved

pytestmark = pytest.mark.mpi(ranks=[1, 3])
each_mesh = pytest.mark.parametrize("dimension", [2, 3], ids=["polygons", "warped"])


def sample(dimension):
    if dimension == 2:
        return serial("voronoi", [6, 5], [1.0, 1.0])
    return serial("cartesian", [3, 2, 3], [1.0, 1.0, 1.0], perturbation=0.2)


def outside_pit(centres):
    return (centres[:, 0] > 0.65) | (centres[:, -1] < 0.35)


def only(mesh, active):
    return without_loose_points(fused(mesh, np.where(active, np.cumsum(active) - 1, OUTSIDE)))


def by_id(numbering, rows):
    ids, rows = zip(*numbering.comm.allgather((numbering.ids[: numbering.owned], rows)))
    return np.concatenate(rows)[np.argsort(np.concatenate(ids))]


def test_with_all_cells_it_is_the_mesh_itself(comm):
    mesh = distribute(comm, sample(2))
    assert active_part(mesh, np.ones(mesh.cells.owned, dtype=bool)) is mesh


@each_mesh
@pytest.mark.parametrize("share", [0.0, 0.1, 0.6])
def test_a_random_part_is_the_mesh_of_its_cells(comm, dimension, share):
    given = decorated(sample(dimension))
    active = np.random.default_rng(1).random(given.cell_count) < share
    active[3] = True
    kept = np.flatnonzero(np.append(active, False)[given.face_cells].any(axis=1))
    expected = only(given, active)
    expected.regions = {
        name: np.flatnonzero(np.isin(np.flatnonzero(active), cells)) for name, cells in given.regions.items()
    }
    expected.boundaries = {
        name: np.flatnonzero(np.isin(kept, faces)) for name, faces in given.boundaries.items()
    }
    expected.cell_data = {name: values[active] for name, values in given.cell_data.items()}
    expected.notes = given.notes

    mesh = distribute(comm, given)
    part = active_part(mesh, active[mesh.cells.ids[: mesh.cells.owned]])
    assert content(part) == whole_content(expected)
    _, cells, faces = place_in_whole(part)
    assert part.geometry.cell_measures == pytest.approx(mesh.geometry.cell_measures[cells])
    assert part.geometry.face_centres == pytest.approx(mesh.geometry.face_centres[faces])


@each_mesh
@pytest.mark.parametrize("without_a_rank", [False, True], ids=["pit", "a rank left empty"])
def test_solving_on_a_part_is_solving_on_its_cells_alone(comm, dimension, without_a_rank):
    given = sample(dimension)
    mesh = distribute(comm, given)
    mine = outside_pit(mesh.geometry.cell_centres)
    if without_a_rank:
        mine = np.full(mesh.cells.owned, comm.rank != 1) & (mesh.cells.ids[: mesh.cells.owned] > 0)
    settings = {
        "time": {"end": 0.3, "steps": 1},
        "material": [{"lame_lambda": 2, "shear_modulus": 1, "storage": 0.1, "mobility": 0.05}],
        "load": {"force": [0.1, -1, 0.3][:dimension], "source": "1 + x"},
        "boundary": [
            {"where": "y < 0.01 or y > 0.99", "displacement": [0] * dimension},
            {"where": "y >= 0.01 and y <= 0.99", "normal_stress": -2, "pressure": "x"},
        ],
        "solver": {"linear": "direct", "tolerance": 1e-12},
    }
    alone, results = distribute(MPI.COMM_SELF, only(given, by_id(mesh.cells, mine))), []
    for part in (active_part(mesh, mine), alone):
        with solved(part.comm, settings, mesh=part) as simulation:
            assert isinstance(simulation.system.space.faces, WholeFaces) == (dimension == 3)
            stored = on_part(simulation.snapshot(), part)
        results.append([by_id(part.cells, stored.cells[name]) for name in ("pressure", "displacement")])
        results[-1].append(by_id(part.faces, stored.faces["displacement"]))
    assert_same(*results, 1e-9)


def interpolate(space):
    """A quadratic field in every component."""

    def field(site):
        x = site.locate()
        return 1 + x * x[::-1] - 2 * x[0]

    vector, facets = space.zeros(), np.arange(space.mesh.faces.count)
    parts, values = space.split(vector), np.zeros((len(facets), space.dimension, space.facet_modes))
    for batch in space.batches:
        parts.cells[batch.cells] = batch.project(field(batch.site)).swapaxes(0, 1)
    parts.pressure[:] = parts.cells[:, 0]
    for patch in space.patches(facets):
        values[patch.faces] = patch.project(field(patch.site))
    faces = space.faces.project(facets, values, np.arange(space.faces.numbering.count))
    parts.faces[:] = faces[: len(parts.faces)]
    return vector


@each_mesh
@pytest.mark.parametrize("second", ["all", "overlapping", "one cell"])
def test_a_transfer_keeps_the_common_unknowns_and_zeroes_the_new(comm, dimension, second):
    given = sample(dimension)
    mesh, centres = distribute(comm, given), measure(given).cell_centres
    first = outside_pit(centres)
    one_cell = np.arange(len(first)) == first.argmax()
    other = {"all": first | True, "overlapping": centres[:, -1] < 0.65, "one cell": one_cell}[second]
    spaces = []
    for active in (first, other):
        part = active_part(mesh, active[mesh.cells.ids[: mesh.cells.owned]])
        spaces.append(Space(part, 2, np.zeros(part.cells.owned, dtype=int), joining=([], np.zeros(0, int))))
    shared_faces = np.all(
        [np.append(mask, False)[given.face_cells].any(axis=1) for mask in (first, other)], 0
    )

    vector = interpolate(spaces[0])
    for source, target in (spaces, spaces[::-1]):
        vector = source.transfer(vector, target)
        _, cells, facets = place_in_whole(target.mesh)
        expected = interpolate(target)
        parts = target.split(expected)
        new = ~(first & other)[mesh.cells.ids[cells]]
        parts.pressure[new] = parts.cells[new] = 0
        new_faces = target.faces.of(np.flatnonzero(~shared_faces[mesh.faces.ids[facets]]))
        parts.faces[new_faces[new_faces < len(parts.faces)]] = 0
        assert target.norm(vector - expected) < 1e-10 * target.norm(expected)
