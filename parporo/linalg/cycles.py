"""The default PETSc options of each field's two-level cycle, by what makes the problem hard."""

from __future__ import annotations

from typing import NamedTuple

from petsc4py import PETSc

from parporo.expressions.burden import IN_BURDEN
from parporo.linalg.strong_couplings import StrongCouplings
from parporo.model.system import System
from parporo.spaces.space import Space

Settings = dict[str, object]

# Coarse problems up to this size are factorised on every rank, which is cheaper than coarsening them.
SMALL_COARSE = 1500
SMALL: Settings = {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}
# Under columns, and after a stall, larger ones are factorised too, if they are so thin that a cut through
# them meets at most this many unknowns. The work goes as the cube of that.
FLAT_CUT, STRONG_CUT = 1500, 3000
# Exact solves with a matrix that holds only columns or pillars.
ALONG_LINES: Settings = {
    "pc_type": "bjacobi",
    "sub_pc_type": "lu",
    "sub_pc_factor_mat_ordering_type": "rcm",
    "sub_pc_factor_shift_type": "nonzero",
    "esteig_ksp_type": "cg",
}
# Overlap saves more time than it costs, but in 3D it trebles the patches' memory: a limit in unknowns a rank.
OVERLAP_LIMIT = 100_000
# The largest eigenvalues belong to the few faces in most patches. Estimates miss them, and many steps of
# Chebyshev would then amplify them.
PATCH_MARGIN = 1.4
# From this degree, the sweeps do most of the work, and they gain most if they never turn round.
ONE_SIDED_DEGREE = 3

# The vertices' matrix is too stiff and GAMG inexact, so the coarse correction falls short. Counting it about
# this many times saves a tenth of the iterations.
BOOST = 1.15
# The plain smoother's steps, and the multiples of the largest eigenvalue between which it damps.
JACOBI_STEPS, DAMPED = 2, (0.15, 1.1)

TWO_LEVELS: Settings = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": JACOBI_STEPS,
    "mg_levels_ksp_chebyshev_esteig": f"0,{DAMPED[0]},0,{DAMPED[1]}",
    "mg_levels_esteig_ksp_type": "gmres",
    "mg_levels_pc_type": "pbjacobi",
    "mg_coarse_ksp_type": "preonly",
}


class Cycle(NamedTuple):
    """Options of the smoother, and of the algebraic multigrid that solves a large coarse problem.

    factorized: the largest cut through that problem for which it is factorised instead.
    """

    smoother: Settings
    algebraic: Settings
    factorized: int = 0


class Sweeps(NamedTuple):
    """Of Gauss-Seidel: how many come `before` and `after` the coarse level.

    Each row moves `overshoot` times as far as would cancel its residual, and the coarse correction counts
    `boost` times.
    """

    before: int
    after: int
    overshoot: float
    boost: float = 1.0


def factorization_package(ranks: int) -> str | None:
    """The best sparse direct solver that this PETSc has for so many ranks."""
    for package in ("mumps", "superlu_dist"):
        if PETSc.Sys.hasExternalPackage(package):
            return package
    return "petsc" if ranks == 1 else None


def package_settings(package: str | None) -> Settings:
    """Those of a parallel package; empty for PETSc's own, or for none."""
    room = {"mat_mumps_icntl_14": 60} if package == "mumps" else {}
    return {} if package in (None, "petsc") else {"pc_factor_mat_solver_type": package, **room}


def displacement_cycle(
    system: System, couplings: StrongCouplings, patched: bool, inverted: bool, top: float = 0.0
) -> Cycle:
    """`patched`: the smoother works on patches. `inverted`: its matrix is an inverse already.

    `top` is the largest eigenvalue under it, if it works on columns.
    """
    dimension = system.space.dimension
    algebraic, factorized = _algebraic(dimension), _factorized(couplings)
    # Conjugate gradients estimate the eigenvalues with a third of the memory, but need symmetry.
    smoother: Settings = {"esteig_ksp_type": "cg"} if system.symmetric else {}
    smoother |= {"pc_type": "mat"} if inverted else {}
    # Bending and twisting of flat cells, and turning about hinges, have little energy and are not in the
    # coarse space. So these smoothers reach far down the spectrum.
    if top:
        # A layer of needles moves almost freely against the next, while the vertex space welds their ends.
        steps, lowest = (8, 0.008) if couplings.strong or couplings.slender else (4, 0.03)
        highest = PATCH_MARGIN if couplings.strong else 1.1
        bounds = f"{lowest * top},{highest * top}"
        smoother = {"pc_type": "mat", "ksp_max_it": steps, "ksp_chebyshev_eigenvalues": bounds}
    elif patched:
        # Exact solves: incomplete factorisations break down on skewed flat cells.
        overlap = int(dimension == 2 or couplings.unknowns <= OVERLAP_LIMIT)
        steps, lowest = (8, 0.01) if couplings.strong else (4, 0.04)
        smoother = {"pc_type": "asm", "pc_asm_type": "basic", "pc_asm_overlap": overlap, "sub_pc_type": "lu"}
        smoother |= _chebyshev(steps, lowest, PATCH_MARGIN)
    elif couplings.strong:
        smoother |= _chebyshev(8, 0.01, PATCH_MARGIN)
    if couplings.hinged:
        algebraic["pc_gamg_threshold"] = 0.03
    if couplings.flat:
        algebraic |= on_levels(_incomplete(0, "natural") | _chebyshev(1, 0.6))
    return Cycle(smoother, algebraic, factorized)


def pressure_cycle(system: System, couplings: StrongCouplings) -> Cycle:
    space = system.space
    algebraic, factorized = _for_pressure(system), _factorized(couplings)
    if not couplings.rough and not couplings.flat and not couplings.strong:
        return Cycle(_incomplete(0) | {"ksp_max_it": 1}, algebraic)
    algebraic |= on_levels(_incomplete(1) | _chebyshev(1, 0.6) | {"pc_type": "asm"})
    smoother: Settings
    if couplings.stacked:
        # Algebraic multigrid does not part the reservoir from a tight burden, which shares its vertices.
        factorized = STRONG_CUT if IN_BURDEN in space.mesh.local.cell_data else factorized
        steps = _chebyshev(8, 0.008, PATCH_MARGIN) if couplings.strong else _chebyshev(4, 0.03)
        return Cycle(ALONG_LINES | steps, algebraic, factorized)
    if couplings.strong and space.dimension == 3:
        # Slower than an incomplete factorisation, but it cannot break down.
        return Cycle({"pc_type": "sor"} | _chebyshev(8, 0.01, PATCH_MARGIN), algebraic, factorized)
    if space.dimension == 2 and (couplings.strong or couplings.flat):
        # Beside the displacement's patches this costs little, and it reaches across the ranks' borders.
        smoother = {"pc_type": "asm", "sub_pc_type": "lu"}
    elif couplings.flat or space.dimension == 3:
        smoother = _incomplete(1)
    else:
        # Fill and overlap reach across small permeable pockets, but fail on flat cells and are dear in 3D.
        smoother = _incomplete(2) | {"pc_type": "asm", "pc_asm_overlap": 2}
    return Cycle(smoother | {"ksp_max_it": 1}, algebraic, factorized)


def own_cycle(system: System, fluid: bool) -> Cycle:
    """Below a cycle that has a smoother of its own."""
    return Cycle({}, _for_pressure(system) if fluid else _algebraic(system.space.dimension))


def relaxed_sweeps(space: Space, fluid: bool) -> Sweeps:
    one_sided = space.degree >= ONE_SIDED_DEGREE
    if fluid:
        return Sweeps(5, 0, 1.5) if one_sided else Sweeps(4, 4, 1.35, BOOST)
    if space.dimension == 2:
        return Sweeps(4, 0, 1.2) if one_sided else Sweeps(2, 2, 1.1, BOOST)
    return Sweeps(6, 0, 1.5, 1.1) if one_sided else Sweeps(3, 3, 1.35, 1.2)


def _for_pressure(system: System) -> Settings:
    # Without a threshold, aggregates would reach across barriers.
    parted = {} if system.darcy.parting is None else {"pc_gamg_threshold": 0.01}
    return _algebraic(system.space.dimension) | parted


def pillar_smoother() -> Settings:
    """On the vertices, when the pillars are the level below them."""
    return ALONG_LINES | _chebyshev(2, 0.1)


def _factorized(couplings: StrongCouplings) -> int:
    return STRONG_CUT if couplings.strong else FLAT_CUT if couplings.stacked else 0


def _algebraic(dimension: int) -> Settings:
    settings: Settings = {
        "pc_type": "gamg",
        "pc_use_amat": "true",
        "pc_gamg_coarse_eq_limit": 400,
        "pc_gamg_reuse_interpolation": "true",
    }
    if dimension == 2:
        # Aggressive coarsening costs a third more iterations in 2D; in 3D, doing without costs more in fill.
        settings["pc_gamg_aggressive_coarsening"] = 0
    return settings | on_levels({"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "jacobi"})


def on_levels(smoother: Settings) -> Settings:
    return {f"mg_levels_{name}": value for name, value in smoother.items()}


def _chebyshev(steps: int, lowest: float, highest: float = 1.1) -> Settings:
    """It damps the eigenvalues between those multiples of the estimated largest."""
    return {"ksp_max_it": steps, "ksp_chebyshev_esteig": f"0,{lowest},0,{highest}"}


def _incomplete(fill: int, ordering: str = "rcm") -> Settings:
    return {
        "pc_type": "bjacobi",
        "sub_pc_type": "icc",
        "sub_pc_factor_levels": fill,
        "sub_pc_factor_mat_ordering_type": ordering,
    }
