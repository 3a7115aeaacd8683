"""The block preconditioner: PCFIELDSPLIT with a two-level cycle on each field."""

from __future__ import annotations

from petsc4py import PETSc

from parporo.assembly.coarse import VertexDisplacements, VertexPressures
from parporo.assembly.condensed import CondensedSystem
from parporo.assembly.links import Links
from parporo.assembly.system import System
from parporo.solvers.cycles import (
    SMALL,
    SMALL_COARSE,
    TWO_LEVELS,
    Cycle,
    displacement_cycle,
    on_levels,
    pressure_cycle,
)
from parporo.solvers.options import Options

# petsc4py renamed this after 3.18.
SchurPreType = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType
Coarse = VertexDisplacements | VertexPressures

FIELDS = ("displacement", "pressure")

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


def set_up_fieldsplit(ksp: PETSc.KSP, system: System, condensed: CondensedSystem, options: Options) -> None:
    """Once, after the matrices are first assembled; later changes to them reach the inner solvers unaided."""
    displacements, pressures = condensed.vertex_displacements, condensed.vertex_pressures
    links = condensed.links
    assert displacements and pressures and links
    options.set_defaults("", OUTER)
    chosen = options.chosen("fieldsplit_displacement_mg_levels_pc_type")
    patched = links.spread and not chosen
    cycle = displacement_cycle(system, links, patched, condensed.inverted)
    _set_cycle_defaults(options, FIELDS[0], cycle, displacements)
    _set_cycle_defaults(options, FIELDS[1], pressure_cycle(system, links), pressures)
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
    if first.getType() == "mg":
        relaxed = condensed.faces if chosen else condensed.smoother
        _connect_cycle(first, displacements, condensed.faces, relaxed)
        if patched:
            _set_patches(first.getMGSmoother(1).getPC(), links, condensed.smoother.getBlockSize())
    # Its own operator is the exact Schur complement, which a cycle must not apply.
    second.setUseAmat(False)
    if second.getType() == "mg":
        _connect_cycle(second, pressures, condensed.schur, condensed.schur)


def _set_cycle_defaults(options: Options, field: str, cycle: Cycle, coarse: Coarse) -> None:
    prefix = f"fieldsplit_{field}_"
    fine_size, coarse_size = coarse.prolongation.getSize()
    algebraic = SMALL if coarse_size <= SMALL_COARSE else cycle.algebraic
    options.set_defaults(prefix, {"ksp_type": "preonly"})
    if options.chosen(prefix + "pc_type") not in (None, "mg"):
        return
    if fine_size == coarse_size:
        # PCMG tells by a prolongation's shape whether to transpose it, so a square one is of no use.
        options.set_defaults(prefix, {**algebraic, "pc_use_amat": "false"})
        return
    smoother = {} if options.chosen(prefix + "mg_levels_pc_type") else cycle.smoother
    options.set_defaults(prefix, TWO_LEVELS | on_levels(smoother))
    if options.chosen(prefix + "mg_coarse_pc_type") is None:
        options.set_defaults(prefix + "mg_coarse_", algebraic)


def _connect_cycle(cycle: PETSc.PC, coarse: Coarse, matrix: PETSc.Mat, relaxed: PETSc.Mat) -> None:
    cycle.setMGInterpolation(1, coarse.prolongation)
    cycle.getMGSmoother(1).setOperators(matrix, relaxed)
    cycle.getMGCoarseSolve().setOperators(coarse.operator, coarse.mat)


def _set_patches(pc: PETSc.PC, links: Links, block: int) -> None:
    patches = [
        PETSc.IS().createBlock(block, faces.astype(PETSc.IntType), PETSc.COMM_SELF)
        for faces in links.patches()
    ]
    pc.setType("asm")
    pc.setASMLocalSubdomains(len(patches), patches)
    for patch in patches:
        patch.destroy()
