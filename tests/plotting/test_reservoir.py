"""The map and the section of a flat grid."""

import numpy as np
import pytest

import parporo
from parporo.api.communicator import communicator_of
from parporo.cli.main import main
from parporo.plotting import fields
from parporo.plotting.curtain import Curtain
from parporo.plotting.plan import Plan, gathered
from parporo.plotting.route import MOST_WELLS, SectionLine, route_for
from parporo.plotting.surface import TopSurface
from parporo.plotting.wells import WellMark
from scripts.studies.common.field_grids import SMOOTH, FieldGrid
from tests.api.helpers import patch

# A box of 300 by 200 by 6 m, turned against x and y, far from the origin.
TURNED = FieldGrid(**SMOOTH, cells=(3, 2, 2), turn=30, origin=(456e3, 6785e3), digits=7)


def plan_of(comm, mesh):
    return Plan(mesh._source(communicator_of(comm)).mesh)


def read(comm, folder, grid, active=None):
    if comm.rank == 0:
        (folder / "grid.grdecl").write_text(grid.deck(None if active is None else {"ACTNUM": active}))
    comm.barrier()
    return parporo.Mesh.read(folder / "grid.grdecl")


def areas(polygons):
    arms = polygons - polygons[:, :1]
    return abs(np.linalg.det(np.stack([arms[:, :-1], arms[:, 1:]], axis=2)).sum(axis=1)) / 2


def length(segments):
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).sum()


def mark(number, *path):
    return WellMark(f"well.{number}", np.array(path, dtype=float), "injector", True)


def flat_case(mesh, wells):
    return parporo.Case(
        mesh=mesh,
        time={"end": "10 day", "steps": 1},
        material={"young_modulus": 1e10, "poisson_ratio": 0.25, "storage": 1e-9, "mobility": 1e-11},
        boundary={"on": "all", "displacement": [0, 0, 0]},
        well=wells,
        solver={"linear": "direct"},
    )


@pytest.mark.parametrize(
    ("size", "expected"),
    [([900, 600, 30], True), ([0.9, 0.6, 0.03], False), ([900, 600, 300], False), ([9000, 300, 300], False)],
)
def test_plates_blocks_and_beams_are_no_reservoirs(comm, size, expected):
    assert plan_of(comm, parporo.Mesh.box([1, 1, 1], size)).is_reservoir == expected


@pytest.mark.mpi(ranks=[1, 3])
def test_maps_show_the_top_or_a_layer_without_the_inactive_cells(comm, shared_path):
    active = np.ones((2, 2, 3))
    active[0, 0, 0] = active[:, 1, 2] = 0
    plan = plan_of(comm, read(comm, shared_path, TURNED, active))
    assert plan.is_reservoir
    for layer, expected, breaks in ((None, [4, 1], 1200), (1, [4, 0], 1000), (2, [0, 5], 1000)):
        surface = TopSurface(plan, layer)
        by_layer = np.bincount(surface.polygon_layers, areas(surface.polygons), 3)[1:]
        assert by_layer == pytest.approx(1e4 * np.array(expected))
        assert length(surface.edges) == pytest.approx(400 * sum(expected))
        assert length(surface.edges[surface.breaks]) == pytest.approx(breaks + 200 * (layer is None))
    with pytest.raises(parporo.InputError, match="the layers run from 1 to 2"):
        TopSurface(plan, 3)


@pytest.mark.parametrize(("thickness", "slant", "warp"), [(3, 2.0, 0), (3, 2.0, 1), (100, 0.3, 1)])
def test_a_map_has_the_cells_tops_and_not_their_leaning_sides(comm, tmp_path, thickness, slant, warp):
    traits = {"slant": slant, "dip": 3, "faults": 1, "warp": warp}
    grid = FieldGrid(**SMOOTH | traits, cells=(4, 3, 1), thickness=thickness, throw=thickness / 2)
    corners = grid.corners[0, ..., :2]
    tops = np.stack([corners[j::2, i::2] for j, i in ((0, 0), (0, 1), (1, 1), (1, 0))], axis=2)
    surface = TopSurface(plan_of(comm, read(comm, tmp_path, grid)), None)
    assert areas(surface.polygons).sum() == pytest.approx(areas(tops.reshape(-1, 4, 2)).sum(), rel=1e-4)


@pytest.mark.mpi(ranks=[1, 3])
def test_a_section_fills_a_bent_cell_exactly(comm):
    """One cell, so some ranks have none. It is a roof 1 m thick, whose centroid lies outside it."""
    profile = [(0, 0), (100, 20), (200, 0), (200, 1), (100, 21), (0, 1)]
    points = [(x, y, z) for y in (0, 50) for x, z in profile]
    faces = [range(6), range(6, 12), *([n, n + 6, (n + 1) % 6 + 6, (n + 1) % 6] for n in range(6))]
    plan = plan_of(comm, parporo.Mesh(points, [[list(face) for face in faces]]))
    for route, expected in (
        ([[-50, 10], [300, 10]], 200),
        ([[-50, 0], [300, 0]], 200),
        ([[30, 10], [150, 10], [150, 90]], 160),
    ):
        curtain = Curtain(plan, SectionLine(np.array(route, dtype=float), ""))
        assert (areas(curtain.polygons).sum(), curtain.high[0]) == pytest.approx((expected, expected))
        assert not len(curtain.edges)
    assert areas(TopSurface(plan, None).polygons).sum() == pytest.approx(200 * 50)


@pytest.mark.mpi(ranks=[1, 3])
def test_sections_follow_the_grid(comm, shared_path):
    plan = plan_of(comm, read(comm, shared_path, TURNED))
    wells = [mark(0, TURNED.centre(1, 1, 1)), mark(1, TURNED.centre(1, 2, 1))]
    start, end = (",".join(map(str, TURNED.centre(i, 2, 1)[:2])) for i in (1, 3))
    for given, text, expected in (
        ([], None, 300),
        (wells, None, 200),
        (wells, "well.1", 300),
        (wells, "J=2", 300),
        (wells, f"well.0 {start} {end}", 300),
        (wells, f"x = {TURNED.centre(2, 1, 1)[0] - 25}", 200 / np.cos(np.pi / 6)),
        (wells, "i=3", 200),
    ):
        curtain = Curtain(plan, route_for(plan, given, text))
        assert (curtain.high[0], areas(curtain.polygons).sum()) == pytest.approx(
            (expected, 6 * expected), 1e-5
        )
    assert set(gathered(plan.mesh, plan.indices["I"][curtain.cells])) == {3}
    for text, message in (
        ("I=4", "I runs from 1 to 3"),
        ("z=3", "expected x=5000"),
        ("", "expected x=5000"),
        ("wel.1", "did you mean 'well.1'"),
        ("1,2 1,2", "two different points"),
        ("x=0", "meets no cell"),
    ):
        with pytest.raises(parporo.InputError, match=message):
            Curtain(plan, route_for(plan, wells, text))


def test_the_route_takes_wells_in_turn_and_follows_a_long_one(comm):
    plan = plan_of(comm, parporo.Mesh.box([20, 10, 1], [2000, 1000, 10]))
    wells = [mark(0, (1800, 500, 5)), mark(1, (1400, 700, 5), (900, 600, 5)), mark(2, (200, 300, 5))]
    route = route_for(plan, wells, None)
    assert route.points[1:-1].tolist() == [[900, 600], [1400, 700]]
    assert route.project(np.array([[200, 300], [1800, 500]]))[1] == pytest.approx(0, abs=1e-9)
    many = [mark(number, (100 * number, 500 + 10 * number, 5)) for number in range(12)]
    assert route_for(plan, many, None).title == f"through {MOST_WELLS} of the 12 wells"


@pytest.mark.mpi(ranks=[1, 3])
def test_the_figure_has_the_cells_means_and_the_wells(comm, monkeypatch):
    wells = [
        {"path": [[100, 200, 25], [100, 200, 5]], "rate": 1e-3},
        {"at": [800, 200, 10], "rate": -2e-3},
        {"at": [500, 200, 10], "rate": {"table": [[0, -1e-3], [1e5, -1e-3], [1e5, 0]]}},
    ]
    mesh = parporo.Mesh.box([2, 1, 1], [900, 400, 30])
    with parporo.Simulation(flat_case(mesh, wells), comm) as simulation:
        solution = simulation.run()
    figure = solution.plot("pressure")
    above, beside, bar = figure.axes
    means = solution.cell_means("pressure")[mesh.cell_centres()[:, 0].argsort()] / 1e3
    assert bar.get_ylabel() == "pressure (kPa)" and means[0] > means[1]
    for axes in (above, beside):
        [filled] = axes.collections
        east = [int(path.vertices[:, 0].mean() > 450) for path in filled.get_paths()]
        assert set(east) == {0, 1} and filled.get_array().tolist() == pytest.approx(means[east])
        heads = {line.get_label(): line.get_xdata()[0] for line in axes.lines if line.get_label()[0] != "_"}
        assert heads == pytest.approx({"injector": 100, "producer": 800, "producer, shut in": 500})
        assert {"well.0", "well.1", "well.2", "A", "B"} == {text.get_text() for text in axes.texts}
    assert (above.get_ylabel(), beside.get_xlabel()) == ("y (m)", "distance from A (m)")
    assert beside.get_title() == "section through the wells, vertical exaggeration 15×"
    assert beside.get_aspect() == 15
    assert solution.plot("pressure", exaggeration=2.5).axes[1].get_aspect() == 2.5
    monkeypatch.setattr(fields, "PIXELS", 100)
    assert len(solution.plot("pressure", slice="y=100").axes[0].images) == 1
    for options, message in (
        ({"layer": 1}, "has no layers"),
        ({"section": "I=1"}, "have no I"),
        ({"exaggeration": 0}, "a positive number"),
        ({"slice": "y=100", "exaggeration": 5}, "choose the cut with section"),
    ):
        with pytest.raises(parporo.InputError, match=message):
            solution.plot(**options)


def test_a_plane_mesh_has_no_map():
    with pytest.raises(parporo.InputError, match="layer: the mesh is 2D"):
        parporo.Simulation(patch()).run().plot(layer=1)


def test_the_command_takes_a_layer_a_section_and_an_exaggeration(comm, tmp_path):
    well = {"at": TURNED.centre(1, 1, 1), "rate": 1e-4}
    with parporo.Simulation(flat_case(read(comm, tmp_path, TURNED), well)) as simulation:
        simulation.record(tmp_path)
        simulation.run()
    options = "--fields pressure --layer 2 --section J=1 --exaggeration 7 --format svg"
    assert main(["plot", str(tmp_path), *options.split()]) == 0
    picture = (tmp_path / "plots" / "fields.svg").read_text("utf-8")
    assert "pressure, layer 2" in picture and "section along J = 1, vertical exaggeration 7×" in picture


@pytest.mark.mpi(ranks=[1, 3])
def test_under_a_burden_the_pressure_is_mapped_on_the_reservoir_and_names_stand_apart(comm):
    wells = [{"at": [x, 200, 10], "rate": rate} for x, rate in ((440, 1e-3), (460, -1e-3))]
    mesh = {"cells": [2, 1, 1], "size": [900, 400, 30], "burden": {"surface": 100, "below": 0, "sides": 0}}
    with parporo.Simulation(flat_case(mesh, wells), comm) as simulation:
        solution = simulation.run()
    figure = solution.plot("pressure", "displacement_z")
    above, beside, ground, section = figure.axes[:4]
    assert above.get_title() == "pressure, top of the reservoir" and ground.get_title().endswith(", top")
    assert beside.get_ylim()[1] < 40 and section.get_ylim()[1] > 100
    shown, means = (
        np.unique(above.collections[0].get_array().tolist()),
        np.sort(solution.cell_means("pressure")[:2]),
    )
    assert shown / shown[0] == pytest.approx(means / means[0])
    figure.draw_without_rendering()
    for axes in figure.axes[:4]:
        one, other = (text.get_window_extent() for text in axes.texts if "well" in text.get_text())
        assert not one.overlaps(other)
