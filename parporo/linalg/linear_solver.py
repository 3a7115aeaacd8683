"""The linear solver on the condensed system: condense, solve and recover."""

from __future__ import annotations

from math import inf

import numpy as np
from petsc4py import PETSc

from parporo.activity import activity, warn
from parporo.arrays import Floats
from parporo.errors import InputError, StalledSolver
from parporo.linalg.bore_operator import with_bores
from parporo.linalg.choices import (
    TOTAL_PRESSURE_RATIO,
    choose_method,
    face_storage,
    may_factorize,
    may_relax,
    stiffness_ratio,
)
from parporo.linalg.condensed import CondensedSystem
from parporo.linalg.conduit_factors import take_conduits
from parporo.linalg.conduit_operator import with_conduits
from parporo.linalg.cycles import factorization_package, package_settings
from parporo.linalg.fieldsplit import set_up_fieldsplit
from parporo.linalg.nest_operator import nest_operator
from parporo.linalg.options import Options
from parporo.linalg.stalls import Watch, locate_trouble
from parporo.linalg.statistics import Statistics
from parporo.model.scaling import Scaling
from parporo.model.sealed import SealedBodies
from parporo.model.system import System
from parporo.stack import return_free_memory
from parporo.terms.term import CellTangent

KRYLOV = {"ksp_type": "fgmres", "ksp_gmres_restart": 100}
# Under Gauss-Seidel, early restarts cost a twentieth more iterations and save much of the memory. They
# start at so many condensed unknowns, and end if a solve would take more iterations than their budget.
LEAN_FROM, LEAN_RESTART, LEAN_BUDGET = 200_000, 8, 80
MOST_ITERATIONS = 1000
# A solve that would take more iterations than this gives way to a stronger solver, if there is one.
BUDGET = 200
# Solves end on an absolute target. Any other relative tolerance is the user's, and then holds instead.
UNREACHED_RTOL = 1.01e-13


class LinearSolver:
    """Solves with the Jacobian, rigid plates being held. `ksp` takes PETSc's unprefixed options.

    If the default fieldsplit stalls, a stronger one takes its place, and after that a factorisation if the
    system is small enough. Each makes a new `ksp`, and adds a note to the statistics.

    Every method is collective.
    """

    def __init__(
        self, system: System, scaling: Scaling, options: Options, statistics: Statistics, coupled: bool
    ) -> None:
        self._system, self._options, self._statistics = system, options, statistics
        self._scaling, self._coupled = scaling, coupled
        self.stiffness_ratio = stiffness_ratio(system)
        # The matrices lack the pressure of a bore on its rate.
        self._rated = bool(coupled and system.bores and any(well.rated for well in system.bores.wells))
        # Nor do they have all of a conduit that is large, or slips.
        self._conducting = bool(
            (coupled and system.darcy.far) or (system.contact and system.contact.conduits)
        )
        chosen = options.chosen("pc_type")
        self._watched = not (options.chosen_with("_pc_type") or options.chosen("ksp_max_it"))
        self._create(chosen or ("lu" if choose_method(system, options) == "direct" else "fieldsplit"))
        self._fallbacks = ["fieldsplit", "lu"] if may_factorize(system) else ["fieldsplit"]

    def _create(self, preconditioner: str, strong: bool = False) -> None:
        space, options = self._system.space, self._options
        package = options.chosen("pc_factor_mat_solver_type") or factorization_package(space.comm.size)
        if preconditioner == "lu" and not package:
            preconditioner = "redundant"
        self.split = preconditioner == "fieldsplit"
        self.direct = preconditioner in ("lu", "cholesky", "redundant")
        self.ksp, self._watch = PETSc.KSP().create(space.comm), Watch()
        self.ksp.getPC().setType(preconditioner)
        # Set here rather than as options, so that what a user sets on `ksp` before the first solve holds.
        defaults = self._defaults(preconditioner)
        self.ksp.setType(defaults.pop("ksp_type"))
        self.ksp.setTolerances(rtol=UNREACHED_RTOL, max_it=MOST_ITERATIONS)
        if not self.direct:
            self.ksp.setMonitor(self._watch)
        self._preconditioner, self._atol = preconditioner, self.ksp.getTolerances()[1]
        self._total_pressure = self.split and self.stiffness_ratio > TOTAL_PRESSURE_RATIO
        self._strong = strong
        self._lay_out()
        large = self.condensed.relaxed is not None and space.condensed_total > LEAN_FROM
        self._lean = large and self._watched and not options.chosen_like("ksp_type|ksp_gmres_restart")
        options.set_defaults("", defaults | ({"ksp_gmres_restart": LEAN_RESTART} if self._lean else {}))

    def _lay_out(self) -> None:
        self._symmetric = self._system.symmetric
        with activity("Laying out the matrices"):
            storage = face_storage(self._system, self._options) if self.split else "aij"
            relaxing = self.split and may_relax(self._system, self._options)
            layout = storage, self.split, self._total_pressure, self._coupled, self._strong
            self.condensed = CondensedSystem(self._system, self._scaling, *layout, relaxing)
        self._matrix = PETSc.Mat()
        self._wrappers: list[PETSc.Mat] = []
        self._vectors: tuple[PETSc.Vec, ...] = ()

    def _defaults(self, preconditioner: str) -> dict[str, object]:
        parallel = package_settings(factorization_package(self._system.space.comm.size))
        if preconditioner == "lu" and parallel:
            return {**(KRYLOV if self._rated or self._conducting else {"ksp_type": "preonly"}), **parallel}
        if self.direct:
            # PETSc's own factorisation does not pivot, so GMRES mends what a shifted pivot spoils.
            shift = "redundant_pc_factor_shift" if preconditioner == "redundant" else "pc_factor_shift"
            return {**KRYLOV, f"{shift}_type": "nonzero", f"{shift}_amount": 1e-10}
        return dict(KRYLOV)

    def update(
        self,
        tangents: list[CellTangent] | None,
        weight: float,
        sealed: SealedBodies | None,
        springs: Floats,
        same_flow: bool = False,
    ) -> None:
        """Take a new weight, with its `Levels.springs`, and new tangents unless they are None.

        `same_flow` says that the tangents alone may differ from the last.
        """
        if tangents is not None and self.split and self._symmetric and not self._system.symmetric:
            # A nonlinear law has left its first tangent. What a user has set on `ksp` stays.
            self.ksp.reset()
            self._release_matrices()
            self._lay_out()
        condensed, self._stage = self.condensed, (weight, sealed, springs)
        if not self._vectors and (kind := self.ksp.getPC().getType()) != self._preconditioner:
            raise InputError(
                f"the matrices are laid out for -pc_type {self._preconditioner}; "
                f'to use another, give "-pc_type {kind}" in solver.options'
            )
        with self._statistics.timer("assembly"), activity("Assembling the matrices"):
            if tangents is not None:
                self._tangents = tangents
                if not condensed.assemble(tangents) and same_flow and self.split:
                    return
            # A Krylov method minds neither a singular matrix nor which of its solutions it finds.
            if sealed and self.direct:
                springs = springs + sealed.first_cells() / self._scaling.pressure(weight) ** 2
            condensed.set_weight(weight, springs)
            if not self.split:
                self._merge_blocks()
        if not self._vectors:
            matrix = condensed.nest if self.split else self._matrix
            right = PETSc.Vec().createMPI(matrix.getSizes()[0], comm=matrix.comm)
            self._vectors = right.duplicate(), right
            operator = self._complete(matrix)
            self.ksp.setOperators(operator, matrix)
            if self.split:
                with activity("Setting up the preconditioner"):
                    set_up_fieldsplit(self.ksp, self._system, condensed, self._options)
            else:
                self.ksp.setFromOptions()
                # `-pc_type lu` may have had to become `redundant`.
                self.ksp.getPC().setType(self._preconditioner)
                if self._coupled:
                    take_conduits(self.ksp.getPC(), self._system.darcy.walls, lambda: condensed.scaled)
            return_free_memory()

    def _complete(self, operator: PETSc.Mat) -> PETSc.Mat:
        """With what the matrices lack."""
        condensed, system, made = self.condensed, self._system, self._wrappers
        # Another Krylov method or splitting may want more of its operator than a product.
        if self.split and not self._options.chosen_like("ksp_type|pc_"):
            made.append(operator := nest_operator(operator, condensed.blocks.product))
        if self.split and condensed.links:
            operator = condensed.links.around(operator)
        if self._rated and system.bores:
            made.append(operator := with_bores(operator, system.bores, lambda: condensed.scaled))
        if self._conducting:
            made.append(
                operator := with_conduits(operator, system.darcy, lambda: condensed.scaled, condensed.links)
            )
        return operator

    def _merge_blocks(self) -> None:
        merged = self.condensed.nest.convert("aij", PETSc.Mat())
        if self.condensed.links:
            self.condensed.links.merged(merged)
        if self._matrix:
            merged.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            merged.destroy()
        else:
            self._matrix = merged

    def solve(self, residual: Floats, target: float) -> Floats | None:
        """The unscaled correction whose scaled defect is under `target`, or None if the solver fails.

        Raises StalledSolver if it was given up.
        """
        while not self._converges(residual, target):
            if (links := self.condensed.links) and links.stale:
                links.distrust()
                self.update(self._tangents, *self._stage)
                continue
            finite = np.isfinite(self._vectors[1].norm())
            if not (self._watch.budget < inf and finite):
                return None
            if self._lean:
                self._lean = False
                self._options.forget_defaults("ksp_gmres_restart")
                self.ksp.setGMRESRestart(KRYLOV["ksp_gmres_restart"])
            else:
                self._fall_back()
        if links := self.condensed.links:
            links.solved_in(self.ksp.getIterationNumber())
        return self.condensed.recover(self._vectors[0].array_r)

    def _converges(self, residual: Floats, target: float) -> bool:
        solution, right = self._vectors
        right.array[:] = self.condensed.condense(residual)
        relative, absolute, _, most = self.ksp.getTolerances()
        if absolute == self._atol:
            # The second pressure's defect returns to the momentum equation multiplied by λ/μ.
            slack = self.stiffness_ratio if self._total_pressure else 1.0
            self._atol = target / slack if relative == UNREACHED_RTOL else 0.0
            self.ksp.setTolerances(atol=self._atol)
        watched = self._watched and self.split and most == MOST_ITERATIONS
        budget = LEAN_BUDGET if self._lean else BUDGET if self._fallbacks else most
        self._watch.budget = budget if watched else inf
        if (links := self.condensed.links) and links.stale:
            self.ksp.setTolerances(max_it=min(most, links.patience))
        with activity("Factorising and solving" if self.direct else "Solving the linear system"):
            self.ksp.solve(right, solution)
        self.ksp.setTolerances(max_it=most)
        self._statistics.linear_solves += 1
        self._statistics.linear_iterations += self.ksp.getIterationNumber()
        return bool(self.ksp.getConvergedReason() > 0)

    def _fall_back(self) -> None:
        solution, right = self._vectors
        left = right.duplicate()
        self.ksp.getOperators()[0].mult(solution, left)
        left.aypx(-1.0, right)
        trouble = locate_trouble(self._system.space, left.array_r)
        left.destroy()
        stalled = f"stalled after {self.ksp.getIterationNumber()} iterations"
        if not self._fallbacks:
            raise StalledSolver(
                f"the linear solver {stalled}, with its strongest cycle. {trouble}. Mend the mesh or the "
                'coefficients there, or set solver.linear = "direct" if there is memory for it'
            )
        preconditioner = self._fallbacks.pop(0)
        remedy = "a direct solver" if preconditioner == "lu" else "a stronger and slower cycle"
        note = f"The linear solver {stalled}, so the run goes on with {remedy}. {trouble}."
        self._statistics.notes.append(note)
        warn(note)
        self.ksp.destroy()
        self._release_matrices()
        self._create(preconditioner, strong=True)
        self.update(self._tangents, *self._stage)

    def _release_matrices(self) -> None:
        """To make room for others."""
        self._destroy_matrices()
        del self.condensed
        self._options.forget_defaults("fieldsplit_", "pc_fieldsplit_")

    def release(self) -> None:
        self.ksp.destroy()
        self._destroy_matrices()

    def _destroy_matrices(self) -> None:
        for item in (*reversed(self._wrappers), self._matrix, *self._vectors):
            item.destroy()
        self.condensed.release()
