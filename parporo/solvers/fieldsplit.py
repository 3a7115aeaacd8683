"""The block preconditioner: PCFIELDSPLIT with a two-level cycle on each field."""

from __future__ import annotations

from collections.abc import Mapping

from petsc4py import PETSc

from parporo.assembly.coarse import VertexDisplacements, VertexPressures
from parporo.assembly.condensed import CondensedSystem
from parporo.assembly.links import Links
from parporo.solvers.options import Options

# petsc4py renamed this after 3.18.
SchurPreType = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType
Coarse = VertexDisplacements | VertexPressures

FIELDS = ("displacement", "pressure")
# Coarse problems up to this size are factorised on every rank, which is cheaper than coarsening them.
SMALL_COARSE = 1500

OUTER = {
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "user",
}
CYCLE = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_esteig": "0,0.15,0,1.1",
    "mg_levels_esteig_ksp_type": "gmres",
    "mg_levels_pc_type": "pbjacobi",
    "mg_coarse_ksp_type": "preonly",
}
INVERTED = {"mg_levels_pc_type": "mat"}
# Exact solves on the linked faces: incomplete factorisations break down on skewed flat cells.
COLUMNS = {"mg_levels_pc_type": "bjacobi", "mg_levels_sub_pc_type": "lu"}
PATCHES = {"mg_levels_pc_type": "asm", "mg_levels_pc_asm_type": "basic", "mg_levels_sub_pc_type": "lu"}
# Overlap saves more time than it costs but trebles the patches' memory, so it has a limit in unknowns a rank.
OVERLAP_LIMIT = 100_000
INCOMPLETE = {
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
}
SMALL = {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}
ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_use_amat": "true",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_reuse_interpolation": "true",
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}


def needs_entries(options: Options) -> bool:
    """Whether the user has chosen a solver for the displacement block that may read its entries."""
    return any(options.chosen(f"fieldsplit_displacement_{name}") for name in ("pc_type", "mg_levels_pc_type"))


def set_up_fieldsplit(ksp: PETSc.KSP, condensed: CondensedSystem, options: Options) -> None:
    """Once, after the matrices are first assembled; later changes to them reach the inner solvers unaided."""
    displacements, pressures, links = (
        condensed.vertex_displacements,
        condensed.vertex_pressures,
        condensed.links,
    )
    assert displacements and pressures and links
    options.set_defaults("", OUTER)
    patched = links.spread and not needs_entries(options)
    smoother: Mapping[str, object] = COLUMNS if links.any else INVERTED if condensed.inverted else {}
    if patched:
        smoother = {**PATCHES, "mg_levels_pc_asm_overlap": int(links.unknowns <= OVERLAP_LIMIT)}
    _set_cycle_defaults(options, FIELDS[0], smoother, displacements)
    _set_cycle_defaults(options, FIELDS[1], INCOMPLETE, pressures)
    if displacements.mat.getBlockSize() == 2:
        # Aggressive coarsening costs a third more iterations in 2D; in 3D, doing without costs more in fill.
        for field in FIELDS:
            options.set_defaults(f"fieldsplit_{field}_mg_coarse_", {"pc_gamg_aggressive_coarsening": 0})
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
        relaxed = condensed.faces if needs_entries(options) else condensed.smoother
        _connect_cycle(first, displacements, condensed.faces, relaxed)
        if patched:
            _set_patches(first.getMGSmoother(1).getPC(), links, condensed.smoother.getBlockSize())
    # Its own operator is the exact Schur complement, which a cycle must not apply.
    second.setUseAmat(False)
    if second.getType() == "mg":
        _connect_cycle(second, pressures, condensed.schur, condensed.schur)


def _set_cycle_defaults(options: Options, field: str, smoother: Mapping[str, object], coarse: Coarse) -> None:
    prefix = f"fieldsplit_{field}_"
    fine_size, coarse_size = coarse.prolongation.getSize()
    algebraic = SMALL if coarse_size <= SMALL_COARSE else ALGEBRAIC
    options.set_defaults(prefix, {"ksp_type": "preonly"})
    if options.chosen(prefix + "pc_type") not in (None, "mg"):
        return
    if fine_size == coarse_size:
        # PCMG tells by a prolongation's shape whether to transpose it, so a square one is of no use.
        options.set_defaults(prefix, algebraic)
        return
    options.set_defaults(
        prefix, CYCLE if options.chosen(prefix + "mg_levels_pc_type") else {**CYCLE, **smoother}
    )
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
