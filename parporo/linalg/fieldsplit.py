"""The block preconditioner: PCFIELDSPLIT with a two-level cycle on each field."""

from __future__ import annotations

from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.linalg import cycles
from parporo.linalg.chebyshev import ChebyshevCycle
from parporo.linalg.coarse import VertexDisplacements, VertexPressures
from parporo.linalg.condensed import CondensedSystem
from parporo.linalg.conduit_factors import take_conduits
from parporo.linalg.cycles import SMALL, SMALL_COARSE, TWO_LEVELS, Cycle, Settings, on_levels
from parporo.linalg.face_matrices import SweptBlocks
from parporo.linalg.gauss_seidel import RelaxedCycle, SymmetricBlocks
from parporo.linalg.options import Options
from parporo.linalg.pillars import Pillars
from parporo.linalg.pressure_matrices import RelaxedPressures
from parporo.linalg.smoother import FaceJacobi
from parporo.linalg.spectrum import largest_eigenvalue
from parporo.linalg.strong_couplings import StrongCouplings
from parporo.model.system import System
from parporo.spaces.sparse import smallest_cut

# petsc4py renamed this after 3.18.
SchurPreType = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType
Coarse = VertexDisplacements | VertexPressures

FIELDS = ("displacement", "pressure")
# The largest cut through the pressures for which they are factorised, if no cycle can see a conduit.
CONDUIT_CUT = 8000

OUTER = {
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "user",
}


def needs_entries(options: Options) -> bool:
    """Whether the user has chosen a solver that may read the entries of the displacement's blocks."""
    if options.chosen("pc_fieldsplit_schur_precondition") in ("selfp", "full"):
        return True
    return any(options.chosen(f"fieldsplit_displacement_{name}") for name in ("pc_type", "mg_levels_pc_type"))


def keeps_cycles(options: Options) -> bool:
    """Whether the user has left the fields' preconditioners alone, but for their coarse levels."""
    return not options.chosen_like(r"pc_fieldsplit_|fieldsplit_[a-z]+_(pc_|mg_levels_)")


def set_up_fieldsplit(ksp: PETSc.KSP, system: System, condensed: CondensedSystem, options: Options) -> None:
    """Once, after the matrices are first assembled; later changes to them reach the inner solvers unaided."""
    displacements, pressures = condensed.vertex_displacements, condensed.vertex_pressures
    couplings = condensed.couplings
    assert displacements and pressures and couplings
    options.set_defaults("", OUTER)
    chosen = options.chosen("fieldsplit_displacement_mg_levels_pc_type")
    patched = couplings.spread and not chosen
    if condensed.relaxed or condensed.jacobi:
        _set_own_defaults(options, FIELDS[0], displacements, system)
    else:
        top = (
            largest_eigenvalue(condensed.faces, condensed.smoother)
            if couplings.stacked and not chosen
            else 0.0
        )
        cycle = cycles.displacement_cycle(system, couplings, patched, condensed.inverted, top)
        _set_cycle_defaults(options, FIELDS[0], cycle, displacements, system)
    cycle, centres = cycles.pressure_cycle(system, couplings), system.space.mesh.geometry.cell_centres
    poor = system.darcy.walls and system.darcy.walls.inverse.poor
    thin = cycle._replace(factorized=CONDUIT_CUT) if poor else cycle
    if isinstance(condensed.pressures, RelaxedPressures):
        _set_own_defaults(options, FIELDS[1], pressures, system)
    elif (couplings.strong or poor) and (direct := _factorization(thin, condensed.schur, centres, True)):
        options.set_defaults("fieldsplit_pressure_", {"ksp_type": "preonly"} | direct)
    else:
        _set_cycle_defaults(options, FIELDS[1], cycle, pressures, system)
    displacements.attach_rigid_motions()
    if needs_entries(options):
        displacements.attach_rigid_motions(condensed.faces)

    pc = ksp.getPC()
    pc.setFieldSplitIS(*zip(FIELDS, condensed.nest.getNestISs()[0], strict=True))
    ksp.setFromOptions()
    if options.chosen("pc_fieldsplit_schur_precondition") in (None, "user"):
        pc.setFieldSplitSchurPreType(SchurPreType.USER, condensed.schur)
    pc.setUp()
    first, second = (inner.getPC() for inner in pc.getFieldSplitSubKSP())
    if condensed.relaxed:
        _connect_relaxed(first, condensed.relaxed, displacements, system)
    elif isinstance(condensed.jacobi, FaceJacobi) and isinstance(condensed.blocks, SweptBlocks):
        below = displacements.transfer(scaled=False), _solver_below(first, displacements)
        first.setPythonContext(ChebyshevCycle(condensed.blocks.faces, condensed.jacobi, *below))
    if isinstance(condensed.pressures, RelaxedPressures):
        _connect_relaxed(second, condensed.pressures.relaxed, pressures, system)
    if first.getType() == "mg":
        relaxed = condensed.faces if chosen else condensed.smoother
        _connect_cycle(first, displacements, condensed.faces, relaxed, options)
        if patched:
            _set_patches(first.getMGSmoother(1).getPC(), couplings, condensed.smoother.getBlockSize())
    # Its own operator is the exact Schur complement, which a cycle must not apply.
    second.setUseAmat(False)
    take_conduits(second, system.darcy.walls, lambda: condensed.scaled)
    if second.getType() == "mg":
        chosen, columns = options.chosen("fieldsplit_pressure_mg_levels_pc_type"), condensed.pressure_columns
        relaxed = columns.mat if columns and not chosen else condensed.schur
        _connect_cycle(second, pressures, condensed.schur, relaxed, options)


def _set_cycle_defaults(options: Options, field: str, cycle: Cycle, coarse: Coarse, system: System) -> None:
    points = system.space.faces.points[: system.space.faces.vertices.owned]
    symmetric = system.symmetric or isinstance(coarse, VertexPressures)
    prefix = f"fieldsplit_{field}_"
    fine_size, coarse_size = coarse.prolongation.getSize()
    options.set_defaults(prefix, {"ksp_type": "preonly"})
    if options.chosen(prefix + "pc_type") not in (None, "mg"):
        return
    if fine_size == coarse_size:
        # PCMG tells by a prolongation's shape whether to transpose it, so a square one is of no use.
        alone = _coarsest(cycle, coarse.mat, points, symmetric)
        options.set_defaults(prefix, alone | {"pc_use_amat": "false"})
        return
    smoother = {} if options.chosen(prefix + "mg_levels_pc_type") else cycle.smoother
    settings = TWO_LEVELS | on_levels(smoother)
    if "ksp_chebyshev_eigenvalues" in smoother:
        del settings["mg_levels_ksp_chebyshev_esteig"]
    options.set_defaults(prefix, settings)
    prefix += "mg_coarse_"
    if pillars := _pillars_below(coarse, prefix, options):
        options.set_defaults(prefix, TWO_LEVELS | on_levels(cycles.pillar_smoother()))
        prefix += "mg_coarse_"
    if options.chosen(prefix + "pc_type") is None:
        matrix, points = (pillars.mat, points[pillars.nodes]) if pillars else (coarse.mat, points)
        options.set_defaults(prefix, _coarsest(cycle, matrix, points, symmetric))


def _set_own_defaults(options: Options, field: str, coarse: Coarse, system: System) -> None:
    prefix, points = f"fieldsplit_{field}_", system.space.faces.points[: system.space.faces.vertices.owned]
    options.set_defaults(prefix, {"ksp_type": "preonly", "pc_type": "none"})
    if options.chosen(prefix + "mg_coarse_pc_type") is None:
        options.set_defaults(
            prefix + "mg_coarse_",
            _coarsest(cycles.own_cycle(system, field == FIELDS[1]), coarse.mat, points, True),
        )


def _solver_below(cycle: PETSc.PC, coarse: Coarse) -> PETSc.PC:
    """Of a cycle that parporo runs itself, which this prepares for its context."""
    below = PETSc.PC().create(cycle.comm)
    below.setOptionsPrefix(cycle.getOptionsPrefix() + "mg_coarse_")
    below.setOperators(coarse.operator, coarse.mat)
    below.setFromOptions()
    cycle.setType("python")
    return below


def _connect_relaxed(cycle: PETSc.PC, matrix: SymmetricBlocks, coarse: Coarse, system: System) -> None:
    below = _solver_below(cycle, coarse)
    sweeps = cycles.relaxed_sweeps(system.space, fluid := isinstance(coarse, VertexPressures))
    if fluid and below.getType() != "gamg":  # The pressure's correction falls short only by GAMG's error.
        sweeps = sweeps._replace(boost=1.0)
    cycle.setPythonContext(RelaxedCycle(matrix, coarse.transfer(), below, sweeps))


def _pillars_below(coarse: Coarse, prefix: str, options: Options) -> Pillars | None:
    """The level under the vertices, whose solver has that prefix, unless they need none."""
    large = coarse.mat.getSize()[0] > SMALL_COARSE
    return coarse.pillars if large and options.chosen(prefix + "pc_type") is None else None


def _coarsest(cycle: Cycle, matrix: PETSc.Mat, points: Floats, symmetric: bool) -> Settings:
    """For a matrix whose owned unknowns stand at `points`. Collective."""
    if matrix.getSize()[0] <= SMALL_COARSE:
        return SMALL
    return _factorization(cycle, matrix, points, symmetric) or cycle.algebraic


def _factorization(cycle: Cycle, matrix: PETSc.Mat, points: Floats, symmetric: bool) -> Settings:
    """As `_coarsest`, but empty unless the matrix is thin enough to factorise."""
    package = cycles.factorization_package(matrix.comm.size)
    parallel = cycles.package_settings(package)
    if not cycle.factorized or smallest_cut(matrix, points) > cycle.factorized // (1 if parallel else 2):
        return {}
    kind = "cholesky" if symmetric and package == "mumps" else "lu"
    return {"pc_type": kind, **parallel} if parallel else SMALL


def _connect_cycle(
    cycle: PETSc.PC, coarse: Coarse, matrix: PETSc.Mat, relaxed: PETSc.Mat, options: Options
) -> None:
    cycle.setMGInterpolation(1, coarse.prolongation)
    cycle.getMGSmoother(1).setOperators(matrix, relaxed)
    below = cycle.getMGCoarseSolve()
    below.setOperators(coarse.operator, coarse.mat)
    if pillars := _pillars_below(coarse, below.getOptionsPrefix(), options):
        cycle = below.getPC()
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, pillars.prolongation)
        cycle.getMGSmoother(1).setOperators(coarse.operator, pillars.relaxed.mat)
        cycle.getMGCoarseSolve().setOperators(pillars.mat)


def _set_patches(pc: PETSc.PC, couplings: StrongCouplings, block: int) -> None:
    indices = (faces.astype(PETSc.IntType) for faces in couplings.patches())
    patches = [PETSc.IS().createBlock(block, faces, PETSc.COMM_SELF) for faces in indices]
    pc.setType("asm")
    pc.setASMLocalSubdomains(len(patches), patches)
    for patch in patches:
        patch.destroy()
