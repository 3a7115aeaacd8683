"""The coupling form, and the constants of the paper's inequalities."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from parporo.results.norms import Interpolant, StrainNorm
from parporo.spaces.projection import TimeRule
from scripts.studies.verify_orders import manufactured
from tests.hho.paper import Cell, Polynomial
from tests.scheme.runs import built, changed, free_unknowns

SHAPES = ["cartesian", "simplex", "voronoi"]


def held_block(dimension, degree, shape, cells):
    return changed(
        manufactured(dimension, degree, shape, "linear", 0.0, cells), material={"biot_coefficient": 1}
    )


@pytest.mark.mpi(ranks=[1, 3])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_constant_pressure_does_no_work_on_a_held_body(comm, dimension, shape):
    with built(comm, held_block(dimension, 2, shape, 5 - dimension)) as simulation:
        space = simulation.system.space
        one = space.zeros()
        space.split(one).pressure[:, 0] = np.sqrt(space.mesh.geometry.cell_measures)
        work = simulation.system.evaluate(one, 1.0)
        assert space.norm(work[free_unknowns(space)]) < 1e-11
        # What is left is the pressure's push on the boundary.
        assert space.norm(work) ** 2 == pytest.approx(2 * dimension)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 3), (3, 1)])
def test_the_interpolator_is_a_fortin_operator(comm, dimension, degree, shape):
    """b_h(I v, q) = -(div v, q) for a broken q, and both equations have that one b_h."""
    power, slopes = (
        degree + 2,
        np.array([[1, -0.6, 0.3], [0.4, 0.8, -1], [-0.5, 0.2, 0.7]])[:dimension, :dimension],
    )
    field = [
        f"({' + '.join(f'{slope}*{axis}' for slope, axis in zip(row, 'xyz'))})**{power}" for row in slopes
    ]
    with built(
        comm, changed(held_block(dimension, degree, shape, 2), exact={"displacement": field, "pressure": 0})
    ) as run:
        system, space, random = run.system, run.system.space, np.random.default_rng(0)
        interpolate, pressure, expected = (
            Interpolant(space, run.problem.exact)(TimeRule.at(0)),
            space.zeros(),
            0.0,
        )
        for batch in space.batches:
            points, values = batch.site.locate(), []
            for row, number in enumerate(batch.cells):
                cell = Cell(space.mesh.local, number, degree)
                test, at = Polynomial(cell.basis, random), cell.rule.points
                values.append(test(points[:, row].T))
                expected -= cell.rule.integral(
                    power * (at @ slopes.T) ** (power - 1) @ np.diag(slopes) * test(at)
                )
            space.split(pressure).pressure[batch.cells] = batch.project(np.array(values))
        assert interpolate @ system.evaluate(pressure, 0.0) == pytest.approx(expected, rel=1e-10)
        assert -pressure @ system.evaluate(interpolate, 0.0) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_interpolator_is_bounded_in_the_strain_norm(comm, shape):
    """For v = (sin nπx sin nπy, 0), which the mesh never resolves any better; |v|₁² is (nπ)²/2."""
    ratios = []
    for cells in (4, 8, 16):
        exact = {"displacement": [f"sin({cells // 2}*pi*x) * sin({cells // 2}*pi*y)", 0]}
        with built(comm, changed(held_block(2, 1, shape, cells), exact=exact)) as run:
            interpolate = Interpolant(run.system.space, run.problem.exact)(TimeRule.at(0))
            ratios.append(StrainNorm(run.system.space).squared(interpolate) / (cells // 2 * np.pi) ** 2 * 2)
    assert max(ratios) < min(1.0, 1.1 * min(ratios))


def matrices(system):
    """Of the strain norm, of a_h and of b_h, over the whole vector."""
    space, dimension, modes = system.space, system.space.dimension, system.space.modes
    norm = energy = coupling = sparse.csr_matrix((space.size, space.size))

    def spread(blocks, rows, columns):
        blocks, rows, columns = np.broadcast_arrays(blocks, rows[:, :, None], columns[:, None])
        return sparse.csr_matrix((blocks.ravel(), (rows.ravel(), columns.ravel())), norm.shape)

    for solid, places in zip(system.solids.values(), space.localize(np.arange(space.size, dtype=float))):
        shapes, elastic = solid.batch.shapes, solid.batch.elastic
        places = places.reshape(len(places), -1).astype(int)
        count, size = len(shapes.weights), places.shape[1]
        units = np.tile(np.eye(size).reshape(size, dimension, -1), (count, 1, 1, 1))
        slopes = np.einsum("cuim,cjmn->cuijn", units[..., :modes], shapes.derivatives[:, :, :modes])
        jumps = units[..., :modes] @ elastic.traces[:, None, :modes] - units[..., modes:]
        jumps /= np.repeat(np.sqrt(shapes.face_diameters), space.face_modes, axis=1)[:, None, None]
        terms = [(slopes + slopes.swapaxes(2, 3)) / 2, jumps]
        terms = np.concatenate([term.reshape(count, size, -1) for term in terms], axis=2)
        norm = norm + spread(terms @ terms.swapaxes(1, 2), places, places)
        strains = elastic.strain(units)
        forces = elastic.forces(units, strains, 2 * strains, solid.stabilization)
        energy = energy + spread(forces.reshape(count, size, size), places, places)
        dilations = strains.reshape(count, size, -1, modes)[:, :, :dimension].sum(axis=2)
        coupling = coupling - spread(dilations, places, solid.batch.cells[:, None] * modes + np.arange(modes))
    return norm, energy, coupling[:, : space.pressure_size]


def constants(system):
    """Korn's and the inf-sup constant: in the paper's norm, then in that of the default a_h / 2μ."""
    space = system.space
    norm, energy, coupling = matrices(system)
    vector = np.random.default_rng(0).standard_normal(space.size)
    assert vector @ norm @ vector == pytest.approx(StrainNorm(space).squared(vector))
    free = free_unknowns(space)
    free[: space.pressure_size] = False
    in_cells, coupling = (np.arange(space.size) < space.face_start)[free], coupling[free]
    one = np.kron(np.sqrt(space.mesh.geometry.cell_measures), np.eye(space.modes)[0])

    def largest(function, size):
        start = np.random.default_rng(1).standard_normal(size)
        return eigsh(LinearOperator((size, size), function, dtype=float), 1, which="LA", v0=start, tol=1e-3)[
            0
        ][0]

    def of(matrix):
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        solve = splu(matrix[free][:, free].tocsc(), **options).solve
        korn = largest(lambda v: in_cells * solve(in_cells * v), len(in_cells))
        schur = coupling.T @ solve(coupling.toarray()) + 100 * np.outer(one, one)
        return [np.sqrt(korn), np.sqrt(np.linalg.eigvalsh(schur)[0])]

    return of(norm) + of(energy / 2)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("dimension", "degree", "sizes"), [(2, 1, (3, 6, 12)), (2, 2, (2, 4, 8)), (3, 1, (2, 3))]
)
def test_korn_and_inf_sup_constants_stay_bounded(comm, dimension, degree, sizes, shape):
    table = []
    for cells in sizes:
        with built(comm, held_block(dimension, degree, shape, cells)) as simulation:
            table.append(constants(simulation.system))
    korn, inf_sup = np.array(table)[:, ::2], np.array(table)[:, 1::2]
    assert (korn[1:] < 1.06 * korn[:-1]).all()
    assert (inf_sup[1:] > 0.85 * inf_sup[:-1]).all()
    assert inf_sup.min() > 0.4
