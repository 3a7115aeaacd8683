"""Newton's method with a line search, by PETSc's SNES, on the whole scaled vector."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from parporo.arrays import Floats
from parporo.errors import InputError, SolverError
from parporo.linalg.failures import FILES, MISUSE, NUMERICAL, linear_failure, newton_failure, translated
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.model.system import System
from parporo.parallel.collective import is_shared
from parporo.solvers.jacobian import Jacobian
from parporo.solvers.resolution import tightening
from parporo.solvers.secants import Corrections, Secants
from parporo.spaces.sparse import check_index_range

Reason = PETSc.SNES.ConvergedReason

# A new Jacobian needs a new preconditioner, which costs many iterations. So one is kept until an iteration
# leaves more than this share of the residual. SNES's own lagging counts iterations, whatever they gain.
POOR_CONTRACTION = 0.1
# With secants it is kept up to this share, if the solve then ends within so many iterations,
BEARABLE_CONTRACTION, PATIENCE = 0.8, 20
# and until it has had so many poor ones that a new one would have paid: the first, and more for each mode.
JACOBIAN_COST, COST_PER_MODE = 40, 5
# A linear solve gains nothing by leaving less than this share of what the last iteration left.
LAG_SHARE = 0.4
# Below the tolerance, a linear solve is not asked to leave less than this share of the residual.
DEEPEST = 1e-8
# With an inexact Jacobian, a linear solve that leaves less than this share of the residual gains nothing.
# Eisenstat and Walker's looser shares would pass for poor contraction.
FORCING = 1e-4
# The share of the tolerance that a linear solve may leave, by whether the stage is linear. The rest is for
# what it does not see.
LINEAR_SHARES = {False: 0.5, True: 0.9}
# Guesses whose residual is below this lack much the same from one stage to the next. So the corrections of so
# many stages are kept, in single precision, and the first iteration takes what it can from them.
NEAR, REMEMBERED = 1e-2, 16
# Rounding spoils them if one is more than this many times its change in the residual, over (λ + 2μ) / 2μ.
LONGEST = 3e5
# If they leave less than this share of the tolerance, it needs no linear solve.
RECALLED_SHARE = 0.7
# A step that needs more iterations than this is cheaper cut.
MOST_ITERATIONS = 40

# The least round-off in a residual, per unit of the solution and of (λ + 2μ) / 2μ.
ROUND_OFF = 4 * np.finfo(float).eps
# Slivers have far more. It is measured when an iteration leaves more than this share of the residual,
STALLED = 0.3
# and a residual within so many times that noise is accepted, unless it is above the worst.
NOISE_MARGIN, WORST_NOISE = 10.0, 1e-4
# The solution is then refined until a step is this share of it, or fails to halve, or so many times.
REFINED, MOST_REFINEMENTS = 1e-8, 6


class Newton:
    """Solves `equations(x) = right` for a scaled x, in units that the tolerance is absolute in.

    `snes` takes PETSc's unprefixed options. Its own KSP only applies the inverse that `jacobian`
    provides: condense, solve, recover. Every method is collective.

    norms: the last solve's residuals. miss: the first of them, in tolerances.
    """

    def __init__(self, system: System, jacobian: Jacobian, options: Options, statistics: Statistics) -> None:
        self._system, self._jacobian, self._statistics = system, jacobian, statistics
        self._options = options
        space, settings = system.space, system.problem.solver
        check_index_range(space.total)
        self._stiffness_ratio = jacobian.linear.stiffness_ratio
        self._reuse = settings.reuse_jacobian
        self._forcing = FORCING if self._reuse and not system.linear_stage else 0.0
        self.miss, self._wasted, self._lag = np.inf, 0.0, 0.0
        self._secants = Secants(space) if self._forcing and system.smooth else None
        self._past, self._past_factors = Corrections(space, REMEMBERED, np.float32), jacobian.factors
        self._vectors = [PETSc.Vec().createMPI((space.size, space.total), comm=space.comm) for _ in range(2)]
        # What PETSc calls: the Jacobian's products, and its inverse as a preconditioner.
        shell = SimpleNamespace(
            mult=partial(self._guard, self._multiply),
            multTranspose=partial(self._guard, jacobian.apply_transposed),
            apply=partial(self._guard, self._invert),
        )
        self._matrix = PETSc.Mat().createPython((self._vectors[0].getSizes(),) * 2, shell, comm=space.comm)
        self._matrix.setUp()
        self.snes = snes = PETSc.SNES().create(space.comm)
        snes.setFunction(partial(self._guard, self._residual), self._vectors[1])
        snes.setJacobian(self._linearize, self._matrix)
        snes.setConvergenceTest(self._test)
        snes.setTolerances(rtol=0.0, atol=settings.tolerance, stol=0.0, max_it=MOST_ITERATIONS)
        ksp = snes.getKSP()
        ksp.setOptionsPrefix("condensation_")
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(shell)
        if PETSc.Sys.getVersion() < (3, 24):  # These cap the length of a step.
            options.set_defaults("", {"snes_linesearch_maxstep": 1e100})
        snes.setFromOptions()

    def solve(
        self, equations: Callable[[Floats], Floats], right: Floats, guess: Floats, unit: Floats
    ) -> tuple[Floats, Floats]:
        """The solution and its residual. `unit * x` is the unscaled vector. Raises SolverError."""
        self._equations, self._right, self._unit, self._goal = equations, right, unit, 0.0
        self.norms: list[float] = []
        self._aim: float = 0.0
        self._error: BaseException | None = None
        self._renewed = self._system.linear_stage
        self._step: tuple[Floats, Floats] | None = None
        self._first: Floats | None = None
        solution, residual = self._vectors
        solution.array[:] = guess
        if self._secants:
            self._secants.forget()
        try:
            self.snes.solve(None, solution)
        except PETSc.Error as error:
            # Any other error may be this rank's alone, so the step must not be tried again.
            if error.ierr not in NUMERICAL and not self._error:
                raise
            self._error = self._error or translated(error, self._options.given())
        self._statistics.newton_iterations += self.snes.getIterationNumber()
        if self.norms and not self._error:
            if self.norms[-1] <= self._goal:
                if self.snes.getConvergedReason() < 0:  # The caller reads the last evaluation.
                    residual.array[:] = self._residual(solution.array_r)
                if self._first is not None:
                    longest = LONGEST / self._stiffness_ratio
                    self._past.add(guess - solution.array_r, self._first - residual.array_r, longest)
                return solution.array_r.copy(), residual.array_r.copy()
            if self._is_noise():
                return self._refine(solution.array_r.copy())
        if not self._system.linear_stage:  # The kept Jacobian may be to blame, so the next try makes its own.
            self._jacobian.tangents = None
        self._past.forget()
        reason = self.snes.getConvergedReason()
        if self._secants and reason == Reason.DIVERGED_LINE_SEARCH and not (self._error or self._renewed):
            return self.solve(equations, right, solution.array_r.copy(), unit)
        raise self._error or SolverError(
            newton_failure(reason, self.norms, self._goal, self._system.linear_stage)
        )

    def _guard(
        self, function: Callable[[Floats], Floats], _: Any, argument: PETSc.Vec, result: PETSc.Vec
    ) -> None:
        """An error that every rank has waits here while a NaN stops the solve. Any other is raised."""
        if not self._error:
            try:
                result.array[:] = function(argument.array_r)
            except BaseException as error:
                self._keep(error)
        if self._error:
            result.array[:] = np.nan

    def _keep(self, error: BaseException) -> None:
        if isinstance(error, PETSc.Error) and error.ierr in NUMERICAL:
            error = translated(error, self._options.given())
        misuse = isinstance(error, PETSc.Error) and error.ierr in MISUSE + FILES
        expected = misuse or isinstance(error, (InputError, SolverError))
        if not expected and not is_shared(self._system.space.comm, error):
            raise error
        self._error = error

    def _residual(self, vector: Floats) -> Floats:
        with self._statistics.timer("assembly"), np.errstate(all="ignore"):
            return self._equations(vector) - self._right

    def _contraction(self) -> float:
        """The share of the residual that the last iteration left; zero before the first."""
        return self.norms[-1] / self.norms[-2] if len(self.norms) > 1 else 0.0

    def _pace(self) -> float:
        """The mean of that over the last two, since under secants a slow one is often followed by a fast."""
        recent = self.norms[-3:]
        return float((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)))

    def _linearize(self, _: Any, vector: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._jacobian.tangents is None or not (self._system.linear_stage or self._serves()):
            self._wasted, self._lag, self._renewed = 0.0, 0.0, True
            if self._secants:
                self._secants.forget()
            try:
                with np.errstate(all="ignore"):
                    self._jacobian.linearize(self._unit * vector.array_r)
            except BaseException as error:
                self._keep(error)

    def _serves(self) -> bool:
        """Whether to keep the Jacobian for one more iteration."""
        contraction = self._contraction()
        if not self._reuse or contraction < POOR_CONTRACTION:
            return self._reuse
        pace, to_come = self._pace(), max(PATIENCE - len(self.norms), 0)
        # The first iteration had no secant to help it.
        if not (self._secants and (pace < BEARABLE_CONTRACTION or len(self.norms) == 2)):
            return False
        self._wasted += 1
        in_time = self.norms[-1] * min(pace, BEARABLE_CONTRACTION) ** to_come <= self._aim
        return in_time and self._wasted < JACOBIAN_COST + COST_PER_MODE * self._system.space.modes

    def _invert(self, residual: Floats) -> Floats:
        aim = max(self._aim, min(self._goal, DEEPEST * self.norms[-1]))
        known: Floats | float = 0.0
        left = residual = residual.copy()
        size, forcing, recalled = self.norms[-1], self._forcing, False
        if self._secants:
            known, left = self._secants.split(self._vectors[0].array_r.copy(), residual)
            if recalled := self._recalls():
                self._first, (known, left) = residual, self._past.best(residual)
            size, forcing = self._system.space.norm(left), max(forcing, LAG_SHARE * self._lag)
        step: Floats | None = np.zeros(len(residual))
        if not (recalled and size < RECALLED_SHARE * aim):
            step = self._jacobian.solve(
                left, max(LINEAR_SHARES[self._system.linear_stage] * aim, forcing * size)
            )
        if step is None:
            raise SolverError(linear_failure(self._jacobian.linear.ksp))
        step += known
        self._step = step, residual
        return step

    def _recalls(self) -> bool:
        """Whether this is the first iteration from a guess that is `NEAR`. One that is not starts afresh."""
        if self.norms[0] > NEAR or self._past_factors is not self._jacobian.factors:
            self._past.forget()
            self._past_factors = self._jacobian.factors
        return self._step is None and self.norms[0] <= NEAR

    def _multiply(self, vector: Floats) -> Floats:
        # The line search asks for the product with the step just solved for, which is the residual.
        known = self._step is not None and np.array_equal(vector, self._step[0])
        everywhere = not self._system.space.max(not known)
        return self._step[1] if self._step and everywhere else self._jacobian.apply(vector)

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        relative, absolute, _, most = snes.getTolerances()
        self.norms.append(norms[2])
        if iteration and self.norms[-1] > self._aim:
            self._lag = min(self._contraction(), 1.0)
        round_off = ROUND_OFF * self._stiffness_ratio * self._vectors[0].norm()
        self._goal = max(absolute, relative * self.norms[0], round_off)
        share = tightening(self._system.space, self._vectors[0].array_r) if self._system.smooth else 1.0
        self._aim = max(share * self._goal, round_off)
        if not iteration:
            self.miss = self.norms[0] / self._aim if self._aim else np.inf
        # Only the goal must be met. The aim below it is given up if even a new Jacobian gains little.
        stalled = self._contraction() > STALLED
        if self._secants and (self._wasted or not self._renewed):  # An old Jacobian is slow by itself.
            stalled = iteration > 1 and self._pace() > BEARABLE_CONTRACTION
        enough = self.norms[-1] <= self._goal and self._renewed
        if self.norms[-1] <= self._aim or (stalled and (enough or self._is_noise())):
            return int(Reason.CONVERGED_FNORM_ABS)
        return int(Reason.DIVERGED_MAX_IT if iteration >= most else Reason.CONVERGED_ITERATING)

    def _is_noise(self) -> bool:
        """Whether the last residual is no more than changing the solution's last digits would cause."""
        if not self.norms[-1] < WORST_NOISE:
            return False
        vector = self._vectors[0].array_r
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(vector))
        disturbed = self._equations(vector * (1 + np.finfo(float).eps * signs))
        # The caller reads the last evaluation, which must be at the solution.
        sides = self._equations(vector)
        space = self._system.space
        return space.norm(sides - self._right) <= NOISE_MARGIN * space.norm(disturbed - sides)

    def _refine(self, vector: Floats) -> tuple[Floats, Floats]:
        """Full steps while they shrink, since round-off in stiff modes may hide an error from the norm."""
        space, last, self._lag = self._system.space, np.inf, 0.0
        residual = self._residual(vector)
        for _ in range(MOST_REFINEMENTS):
            if self._secants:
                self._secants.forget()
            step = self._invert(residual)
            size = space.norm(step)
            if not size < last / 2:
                break
            vector, last = vector - step, size
            residual = self._residual(vector)
            if size <= max(self._goal, REFINED) * space.norm(vector):
                break
        return vector, residual

    def release(self) -> None:
        for item in (self.snes, self._matrix, *self._vectors):
            item.destroy()
