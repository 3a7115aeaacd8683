"""Classical solutions for solids that yield, through the solver on a mesh."""

import numpy as np
import pytest
from mpi4py import MPI
from pytest import approx
from scipy.spatial import Voronoi

from parporo import Case, Mesh, Simulation, factor_of_safety
from parporo.errors import Collapse
from scripts.studies.common import plane_grids
from tests.physics.helpers import ranks

HELD = [{"on": ["xmin", "xmax"], "normal_displacement": 0}, {"on": "ymin", "displacement": [0, 0]}]
PRANDTL = {0: 5.1416, 20: 14.835, 30: 30.140}


def soil(young_modulus, cohesion, friction, dilation=None):
    angles = {"friction_angle": friction, "dilation_angle": friction if dilation is None else dilation}
    return {name: np.radians(angle) for name, angle in angles.items()} | {
        "law": "mohr-coulomb",
        "porous": False,
        "young_modulus": young_modulus,
        "poisson_ratio": 0.3,
        "cohesion": cohesion,
    }


def steps(count):
    """BDF2 takes the loads at each step's end."""
    return {"end": 1, "steps": count, "scheme": "bdf2"}


def summaries(case, comm):
    with Simulation(case, comm) as run:
        return [run.summary() for _ in run.steps()]


def cylinder(time, solver=None, **wall):
    steel = {"law": "von-mises", "young_modulus": 200e9, "poisson_ratio": 0.3, "yield_stress": 250e6}
    points, cells = plane_grids.quarter_ring(np.geomspace(1, 2, 5), 10)
    return Case(
        mesh=Mesh(points, cells, boundaries={"wall": np.arange(11)}),
        material=[steel | {"porous": False}],
        boundary=[{"on": ["xmin", "ymin"], "normal_displacement": 0}, {"on": "wall", **wall}],
        time=time,
        solver=solver or {},
    )


@ranks
def test_a_thick_cylinder_carries_its_limit_pressure(comm):
    last = summaries(cylinder(steps(4), normal_displacement="-0.015 * t"), comm)[-1]
    assert last["boundaries"]["wall"]["force"] == approx([200.09e6] * 2, rel=5e-3)


@ranks
def test_a_thick_cylinder_bursts_just_above_it(comm):
    pressure = {"table": [[0, 0], [0.5, -0.995 * 200.09e6], [1, -1.005 * 200.09e6]]}
    with Simulation(cylinder(steps(2), normal_stress=pressure), comm) as run:
        reached = []
        with pytest.raises(Collapse, match="collapsed at t = "):
            reached.extend(solution.time for solution in run.steps())
    assert reached[0] <= 0.5 <= reached[-1] < 1


def footing(mesh, friction, poisson_ratio=0.3, **tables):
    """Pushed in far enough for the last two steps to be at the limit."""
    depth = {0: 0.08, 20: 0.12, 30: 0.21}[friction]
    pushed = {"on": "ymax", "where": "x < 1", "displacement_y": f"-{depth} * t"}
    material = soil(1e7, 1e4, friction) | {"poisson_ratio": poisson_ratio}
    return Case(mesh=mesh, material=[material], boundary=[*HELD, pushed], **{"time": steps(5)} | tables)


def bearing(case, comm):
    """The pressure under the footing after each step, over the cohesion."""
    return np.array([-row["boundaries"]["ymax"]["force"][1] / 1e4 for row in summaries(case, comm)])


def polygons(finest, count, seed=0):
    """The Voronoi cells of `under_footing`'s box, from random seeds on rings round the footing's edge."""
    random, spacing = np.random.default_rng(seed), np.pi / count
    rings, places = np.mgrid[: int(np.log(13 / finest) / spacing) + 1, :count]
    shaken = random.uniform(-0.2, 0.2, (2, *rings.shape))
    seeds = finest * np.exp(
        spacing * (rings + shaken[0] - 1j * (places + 0.3 + 0.4 * (rings % 2) + shaken[1]))
    )
    # Two seeds that mirror each other put a corner on the edge.
    seeds = 1 + np.append(seeds[1:], finest * np.array([-0.5 - 0.5j, 0.5 - 0.5j]))
    seeds = seeds[(seeds.real > 0) & (seeds.real < 12) & (seeds.imag > -6)]
    mirrored = np.r_[seeds, seeds.conj(), seeds.conj() - 12j, -seeds.conj(), 24 - seeds.conj()]
    diagram = Voronoi(np.c_[mirrored.real, mirrored.imag])
    cells = [diagram.regions[region] for region in diagram.point_region[: len(seeds)]]
    used = np.unique(np.concatenate(cells))
    return Mesh(diagram.vertices[used].round(10), [np.searchsorted(used, cell) for cell in cells])


def check_prandtl(pressures, friction):
    assert pressures[-2:] == approx(PRANDTL[friction], rel=0.03)
    assert pressures[-1] == approx(pressures[-2], rel=0.01)


@pytest.mark.parametrize("friction", PRANDTL)
def test_prandtls_load(comm, friction):
    check_prandtl(bearing(footing(Mesh(*plane_grids.under_footing(0.025, 1.9)), friction), comm), friction)


@pytest.mark.parametrize(
    ("friction", "poisson_ratio", "finest", "count"),
    [(0, 0.4999, 0.02, 8), (20, 0.3, 0.03, 12), (30, 0.3, 0.03, 12)],
)
def test_prandtls_load_on_voronoi_cells(comm, friction, poisson_ratio, finest, count):
    """The first flows and strains at constant volume, which would lock most elements of degree 1."""
    check_prandtl(bearing(footing(polygons(finest, count), friction, poisson_ratio), comm), friction)


@ranks
def test_the_iterative_solver_on_any_ranks_gives_the_direct_ones_footing(comm):
    mesh = polygons(0.2, 5)
    time = steps(2) | {"end": 0.3}
    direct, iterative = (
        footing(mesh, 20, time=time, solver={"linear": name}) for name in ("direct", "fieldsplit")
    )
    assert bearing(iterative, comm) == approx(bearing(direct, MPI.COMM_SELF), rel=1e-6)


@pytest.mark.parametrize("kind", ["cylinder", "footing"])
def test_newtons_method_converges_quadratically(comm, kind):
    """In one step from rest to a wide yielded zone. Residuals are relative to the first."""
    tables = {"time": {"end": 0.2, "steps": 1}, "solver": {"linear": "direct", "tolerance": 1e-12}}
    case = {
        "cylinder": cylinder(normal_stress=-190e6, **tables),
        "footing": footing(polygons(0.2, 5), 20, **tables),
    }
    with Simulation(case[kind], comm) as run:
        run.run()
        norms = np.array(run._analysis.solver.newton.norms)
    norms = norms[norms > 1e-12 * norms[0]] / norms[0]  # The rest is round-off.
    assert norms[-1] < 1e-7 < norms[-3]
    assert np.log(norms[-1] / norms[-2]) / np.log(norms[-2] / norms[-3]) > 1.5
    assert norms[-1] < 100 * norms[-2] ** 2


@pytest.mark.parametrize(("dilation", "wall"), [pytest.param(0, -9.613e-3, marks=ranks), (30, -14.163e-3)])
def test_salencons_opening(comm, dilation, wall):
    """One row of rings, between rollers."""
    rings = plane_grids.structured(plane_grids.round_opening(1.5, 20, 20)[:, None], np.array([0, 0.1]))
    case = Case(
        mesh=Mesh(*rings, axisymmetric=True),
        material=[soil(5e9, 3e6, 30, dilation)],
        initial={"state": "equilibrium", "stress": [-30e6] * 3},
        boundary=[
            {"on": ["ymin", "ymax"], "normal_displacement": 0},
            {"on": "xmin", "normal_stress": "-30e6 + 26e6 * t"},
            {"on": "xmax", "normal_stress": -30e6},
        ],
        time=steps(4),
    )
    with Simulation(case, comm) as run:
        solution = run.run()
        yielded = solution.evaluate("yielded", np.c_[np.linspace(1.001, 1.999, 500), np.full(500, 0.05)])
        assert 1 + yielded.mean() == approx(1.385, rel=0.01)
        assert solution.evaluate("displacement", [[1, 0.05]])[0, 0] == approx(wall, rel=0.01)
        assert not run.summary()["notes"]


def slope(run, cohesion, friction=20, rows=6):
    return Case(
        mesh=Mesh(*plane_grids.slope(run, rows)),
        material=[soil(1e8, cohesion, friction) | {"density": 2000}],
        load={"gravity": [0, -10]},
        boundary=HELD,
        time={"steady": True},
    )


@pytest.mark.parametrize(("run", "cohesion", "factor"), [(10, 12.38e3, 1.0), (20, 10e3, 1.368)])
def test_chens_slopes(comm, run, cohesion, factor):
    assert factor_of_safety(slope(run, cohesion), comm) == approx(factor, rel=0.03)


@ranks
def test_a_slope_that_cannot_stand_has_a_factor_below_one(comm):
    """The gentler one, with half its strength."""
    case = slope(20, 5e3, np.degrees(np.arctan(np.tan(np.radians(20)) / 2)), rows=4)
    with pytest.raises(Collapse, match="collapsed"):
        summaries(case, comm)
    assert factor_of_safety(case, comm) == approx(1.368 / 2, rel=0.03)


def sample(comm, shape, material, strain, time, side):
    """The axial and lateral effective stresses, in kPa, and the change of volume, at whole times."""
    mesh = Mesh.box([2, 1, 1]) if shape == "cube" else Mesh.box([2, 2], axisymmetric=True)
    axis = mesh.summary()["dimension"] - 1
    letters = "xyz"[: axis + 1]
    case = Case(
        mesh=mesh,
        material=[material],
        initial={"state": "equilibrium", "stress": [-1e5] * 3},
        boundary=[
            {"on": [f"{letter}min" for letter in letters], "normal_displacement": 0},
            {"on": [f"{letter}max" for letter in letters[:-1]], **side},
            {"on": f"{letters[-1]}max", "normal_displacement": strain},
        ],
        time=time,
    )
    point, rows = np.full((1, axis + 1), 0.7), []
    with Simulation(case, comm) as run:
        for solution in run.steps():
            if solution.time in (1, 2, 3):
                stress, strains = (
                    solution.evaluate(name, point)[0] for name in ("effective_stress", "strain")
                )
                rows.append([stress[axis, axis] / 1e3, stress[0, 0] / 1e3, strains.trace()])
    return np.array(rows).T


CONFINED = {"normal_stress": -1e5}


@pytest.mark.parametrize("shape", [pytest.param("cube", marks=ranks), "ring"])
def test_a_triaxial_test_of_mohr_coulomb_sand(comm, shape):
    path = {"table": [[0, 0], [1, -0.02], [2, -0.017], [3, 0]]}
    axial, lateral, volume = sample(
        comm, shape, soil(50e6, 1e4, 30, 10), path, steps(6) | {"end": 3}, CONFINED
    )
    assert axial == approx([-334.64, -184.64, -21.786], rel=1e-3)
    assert lateral == approx(-100)
    assert volume == approx([0.4556e-2, 0.5756e-2, 1.1126e-2], rel=1e-3)


def clay(preconsolidation):
    slopes = {"critical_slope": 1.2, "virgin_slope": 0.2, "swelling_slope": 0.04, "void_ratio": 1.5}
    return slopes | {"law": "cam-clay", "poisson_ratio": 0.3, "preconsolidation": preconsolidation}


@pytest.mark.parametrize(
    ("shape", "preconsolidation", "deviator", "mean"),
    [("ring", 1e5, 68.80, 57.85), ("cube", 4e5, 211.7, 163.4)],
)
def test_an_undrained_triaxial_test_of_clay(comm, shape, preconsolidation, deviator, mean):
    sealed = clay(preconsolidation) | {"mobility": 1e-9}
    axial, lateral, volume = sample(comm, shape, sealed, "-0.05 * t", steps(100), CONFINED)
    assert lateral - axial == approx(deviator, rel=5e-3)
    assert -(axial + 2 * lateral) / 3 == approx(mean, rel=5e-3)
    assert volume == approx(0, abs=1e-8)


@pytest.mark.parametrize(
    ("shape", "preconsolidation", "stresses"),
    [("cube", 1e5, [-408.7, -264.7]), ("ring", 2e5, [-711.6, -460.9])],
)
def test_an_oedometer_test_of_clay(comm, shape, preconsolidation, stresses):
    drained = clay(preconsolidation) | {"porous": False}
    found = sample(comm, shape, drained, "-0.1 * t", steps(50), {"normal_displacement": 0})
    assert found[:2, 0] == approx(stresses, rel=5e-3)
