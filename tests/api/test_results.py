"""Components and invariants by name, PyVista grids, and what the objects print."""

import sys

import numpy as np
import pytest

from parporo import Case, InputError, Mesh, Simulation
from tests.api.helpers import column, patch, pressure

both = pytest.mark.mpi(ranks=[1, 3])


def closed_forms(x, y):
    """Of the patch at t = 1, where the effective stress is 2 tr(ε) I + 3 ε."""
    return {
        "displacement_y": x**2 - y,
        "darcy_flux_x": -0.5 + 0 * x,
        "effective_stress_xy": 4.5 * x,
        "effective_stress_yx": 4.5 * x,
        "total_stress_zz": 2 * (y - 1) - pressure(x, y, 1),
        "volumetric_strain": y - 1,
        "mean_effective_stress": 3 * (y - 1),
        "mean_stress": 3 * (y - 1) - pressure(x, y, 1),
        "von_mises": 3 * np.sqrt(((y + 1) ** 2 + 1 + y**2) / 2 + 3 * (1.5 * x) ** 2),
    }


@both
def test_components_and_invariants_by_name(comm):
    case = patch(Mesh.box([2, 1]))
    solution, points = Simulation(case, comm).run(), np.random.default_rng(0).random((2, 3, 2))
    at_centres = closed_forms(*case.mesh.cell_centres().T)
    for name, values in closed_forms(*np.moveaxis(points, -1, 0)).items():
        assert name in solution.field_names(derived=True)
        np.testing.assert_allclose(solution.evaluate(name, points), values, atol=1e-8)
        assert np.isnan(solution.evaluate(name, [5, 5])) and solution.evaluate(name, []).shape == (0,)
        # The stress is affine, so its mean is its value at the centre.
        offset = 0.5**2 / 12 if name == "displacement_y" else 0
        np.testing.assert_allclose(solution.cell_means(name), at_centres[name] + offset, atol=1e-8)
    for name, message in (
        ("vonmises", "did you mean 'von_mises'"),
        ("displacement_z", "the mesh is 2D"),
        ("temperature", "choices are displacement, .* von_mises, and components"),
    ):
        with pytest.raises(InputError, match=message):
            solution.cell_means(name)


@both
@pytest.mark.filterwarnings("error::UserWarning")
def test_an_invariant_warns_only_where_the_stress_across_the_plane_is_unknown(comm):
    known = Simulation(column(young_modulus=1, poisson_ratio=0), comm).run()
    assert known.evaluate("von_mises", [0.5, 0.5]) == pytest.approx(1)
    unknown = Simulation(column(law=lambda strain: 4 * strain), comm).run()
    assert unknown.evaluate("volumetric_strain", [0.5, 0.5]) == pytest.approx(-0.25)
    with pytest.warns(UserWarning, match="along z as 0"):
        unknown.cell_means("mean_stress")


@both
@pytest.mark.parametrize(
    ("cells", "shape"), [([2, 1], "cartesian"), ([3, 2], "voronoi"), ([2, 2, 2], "voronoi")]
)
def test_the_pyvista_grid_has_the_cells_and_the_values(comm, cells, shape):
    pytest.importorskip("pyvista")
    mesh, dimension = Mesh.box(cells, shape=shape), len(cells)
    exact = {"displacement": ["t*y", 0, 0][:dimension], "pressure": "t*(1 + x - 2*y)"}
    solution = Simulation(patch(mesh, exact=exact, time={"end": 1, "steps": 1, "scheme": "bdf2"}), comm).run()
    grid, fine = solution.to_pyvista(), solution.to_pyvista("pressure", "strain_xy", subdivisions=1)
    assert grid["cell"].tolist() == list(range(np.prod(cells)))
    assert fine.point_data.keys() == ["pressure", "strain_xy"] and fine.n_cells > grid.n_cells
    np.testing.assert_allclose(grid["displacement"], grid.points[:, [1]] * [1, 0, 0], atol=1e-8)
    np.testing.assert_allclose(grid["von_mises"], 1.5 * np.sqrt(3), atol=1e-7)
    np.testing.assert_allclose(fine["strain_xy"], 0.5, atol=1e-8)
    for each in (grid, fine):
        np.testing.assert_allclose(each["pressure"], pressure(*each.points.T[:2], 1), atol=1e-8)
        sizes = each.compute_cell_sizes()["Area" if dimension == 2 else "Volume"]
        centres = mesh.cell_centres()[each["cell"]]
        assert sizes.min() > 0 and sizes.sum() == pytest.approx(1)
        np.testing.assert_allclose(sizes @ centres, 0.5, atol=1e-6)


def test_a_missing_package_is_named(monkeypatch):
    solution = Simulation(patch()).run()
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(InputError, match="pip install pyvista"):
        solution.to_pyvista()


@pytest.mark.mpi(ranks=[3])
@pytest.mark.timeout(60)
def test_one_rank_prints_alone(comm):
    case = patch(load={"source": lambda x: x}, exact=None).replace(
        {"material.0.storage": {"cell_values": np.ones(6)}, "boundary": {"on": "all", "displacement": [0, 0]}}
    )
    simulation = Simulation(case, comm)
    solution = simulation.run()
    if comm.rank == 1:
        assert "storage={cell_values=<array (6,)>}" in repr(case) and "source=<function lambda>" in repr(case)
        assert repr(case.mesh) == "<Mesh: a cartesian box of 3 by 2 cells>"
        assert repr(solution) == "<Solution at t = 1 s, step 2: 6 cells in 2D, degree 1>"
        assert "6 cells" in repr(simulation) and "3 ranks, finished" in repr(simulation)
    simulation.close()


def test_a_file_is_not_read_to_print_it_and_a_long_case_is_cut():
    assert repr(Mesh.read("/absent.msh", scale="ft")) == "<Mesh: the file /absent.msh, scale='ft'>"
    probes = [{"name": f"p{number}", "at": [0, 0]} for number in range(100)]
    assert repr(Case(probe=probes)).endswith("at=[0, 0]\n  and 94 more of probe>")
