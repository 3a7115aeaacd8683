"""The block preconditioner: PCFIELDSPLIT with a two-level cycle on each field."""

from __future__ import annotations

from petsc4py import PETSc

from parporo.assembly.condensed import CondensedSystem
from parporo.solvers.options import Options

FIELDS = ("displacement", "pressure")
# Coarse problems up to this size are factorised on every rank, which is cheaper than coarsening them.
SMALL_COARSE = 1500

OUTER = {
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "pc_fieldsplit_schur_precondition": "user",
}
CYCLE = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_ksp_chebyshev_esteig": "0,0.15,0,1.1",
    "mg_levels_esteig_ksp_type": "gmres",
    "mg_levels_pc_type": "pbjacobi",
    "mg_coarse_ksp_type": "preonly",
}
COLUMNS = {
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "ilu",
    "mg_levels_sub_pc_factor_levels": 1,
    "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
}
INCOMPLETE = {
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_sub_pc_factor_mat_ordering_type": "rcm",
}
SMALL = {"pc_type": "redundant", "redundant_pc_factor_shift_type": "nonzero"}
ALGEBRAIC = {
    "pc_type": "gamg",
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
    spaces = condensed.vertex_displacements, condensed.vertex_pressures
    pc = ksp.getPC()
    options.set_defaults("", OUTER)
    for field, space in zip(FIELDS, spaces, strict=True):
        assert space is not None
        prefix = f"fieldsplit_{field}_"
        if options.chosen(prefix + "pc_type") in (None, "mg"):
            smoother = INCOMPLETE if field == "pressure" else COLUMNS if condensed.flat else {}
            options.set_defaults(prefix, CYCLE | smoother)
            options.set_defaults(
                prefix + "mg_coarse_", SMALL if space.mat.getSize()[0] <= SMALL_COARSE else ALGEBRAIC
            )
        else:
            options.set_defaults(prefix, {"ksp_type": "preonly"})
    assert condensed.vertex_displacements is not None
    condensed.vertex_displacements.attach_rigid_motions()
    if needs_entries(options):
        condensed.vertex_displacements.attach_rigid_motions(condensed.faces.mat)
    pc.setFieldSplitIS(*zip(FIELDS, condensed.nest.getNestISs()[0], strict=True))
    pc.setFieldSplitSchurPreType(PETSc.PC.SchurPreType.USER, condensed.schur)
    ksp.setFromOptions()
    pc.setUp()
    operators = (condensed.faces.mat, condensed.smoother), (condensed.schur, condensed.schur)
    for inner, space, matrices in zip(pc.getFieldSplitSubKSP(), spaces, operators, strict=False):
        assert space is not None
        cycle = inner.getPC()
        if cycle.getType() == "mg":
            cycle.setUseAmat(False)
            cycle.setMGInterpolation(1, space.prolongation)
            cycle.getMGSmoother(1).setOperators(*matrices)
            cycle.getMGCoarseSolve().setOperators(space.mat)
