"""PETSc's error codes and reasons for stopping, in plain words with what to try."""

from __future__ import annotations

import re

from petsc4py import PETSc

from parporo.errors import InputError, ParporoError, SolverError

# PETSc's error codes for a zero pivot, a value that is not finite, and a solver told to raise on failure,
NUMERICAL = (71, 72, 81, 82, 91)
# for an unsupported operation, a wrong value or state, and an unknown type or package,
MISUSE = (56, 62, 63, 73, 83, 86, 92)
# for a file that cannot be opened, read or written,
FILES = (65, 66, 67, 79)
# and for a failed allocation, a failure inside another library, and an index that overflows.
MEMORY, LIBRARY, OVERFLOW = 55, 76, 84

MORE_MEMORY = (
    'Use more nodes, a coarser mesh or solver.linear = "fieldsplit"; `parporo check` estimates the need'
)
_SINGULAR = (
    "the matrix is singular, or the memory too small to factorise it. Look for a part of the mesh that "
    "hangs on an edge or a corner, a law that has lost its stiffness, and extreme values of the moduli, "
    "storage or mobility"
)
_ANOTHER = 'Try solver.linear = "direct"'
# By a part of PETSc's name for the reason, since names and numbers differ between its releases.
_LINEAR = {
    "PC_?(SETUP)?_FAILED": f"could not be set up: {_SINGULAR}",
    "ITS|MAX_IT": f"reached its limit before it converged. {_ANOTHER}, or a larger -ksp_max_it",
    "NAN": "met a value that is not finite. Look for extreme values of the loads and coefficients",
    "INDEFINITE|NONSYMMETRIC": "needs a symmetric definite matrix, which this is not. Use -ksp_type fgmres",
    "": f"broke down or moved away from the solution. {_ANOTHER}",
}
_SMALLER = "The load may be more than the law can carry; if it is not, ramp it with a table"
_NONLINEAR = {
    "MAX_IT|FUNCTION_COUNT": "reached its limit of iterations (-snes_max_it)",
    "LINE_SEARCH|LOCAL_MIN|TR_DELTA": "found no step that lowers the residual",
    "": "moved away from the solution",
}


def _in_words(reasons: type, reason: int, words: dict[str, str]) -> str:
    names = " ".join(name for name, value in vars(reasons).items() if "DIVERGED" in name and value == reason)
    return next(text for pattern, text in words.items() if re.search(pattern, names))


def linear_failure(ksp: PETSc.KSP) -> str:
    count = ksp.getIterationNumber()
    what = _in_words(PETSc.KSP.ConvergedReason, ksp.getConvergedReason(), _LINEAR)
    return f"the linear solver{f', after {count} iterations,' if count else ''} {what}"


def newton_failure(reason: int, norms: list[float], goal: float, linear: bool) -> str:
    """`norms` are the residuals so far. `linear` is whether every law is."""
    if not norms or not norms[-1] < float("inf"):
        if linear:
            return "the equations gave a value that is not finite. Look for extreme loads and coefficients"
        return f"the stress-strain law gave a value that is not finite. {_SMALLER}"
    cure = "Look for extreme contrasts in the coefficients, or raise solver.tolerance" if linear else _SMALLER
    return (
        f"Newton's method {_in_words(PETSc.SNES.ConvergedReason, reason, _NONLINEAR)}, at a residual of "
        f"{norms[-1]:.2e} after {len(norms) - 1} iterations; the tolerance is {goal:.2e}. {cure}"
    )


def translated(error: PETSc.Error, given: str = "") -> ParporoError:
    """The error to raise in its place. `given` are the user's PETSc options, if any.

    Only a SolverError lets a step be tried again, which needs an error that every rank has.
    """
    said = _explanation(error)
    without = f". Try also without the options {given}" if given else ""
    # PETSc 3.18 gives a line number for the code when its allocator fails. The numbers are MUMPS's.
    exhausted = error.ierr == MEMORY or re.search(r"Petsc(M|Re)alloc\w*\(\)", str(error))
    if exhausted or (error.ierr == LIBRARY and re.search(r"(?i)memory|alloc|=-(9|13|19)\b", said)):
        return ParporoError(f"out of memory in the solver. {MORE_MEMORY}{without}")
    if error.ierr == OVERFLOW:
        return ParporoError("a matrix is too large for PETSc's indices. Use more ranks, or 64-bit indices")
    if error.ierr in NUMERICAL:
        pivot = error.ierr in (71, 81) or re.search(r"PC_?(SETUP)?_FAILED", said)
        what = _SINGULAR if pivot else "it did not converge. Try shorter steps, or the other solver.linear"
        return SolverError(f"the solver gave up: {what}{without}")
    said = re.sub(r"\b(DI|CON)VERGED_\w+", lambda name: name[0].lower().replace("_", " "), said)
    if given and error.ierr in MISUSE + FILES:
        missing = re.search(r"(?i)unknown|unable to find|could not locate|--download", said)
        spelling = "Check the spelling, and with `parporo doctor` that this PETSc has the package"
        cure = spelling if missing else "Change them, or leave them out"
        return InputError(f"solver.options: PETSc cannot use the options {given}: {said}. {cure}")
    where = "a library that PETSc calls" if error.ierr == LIBRARY else "PETSc"
    return ParporoError(
        f"{where} failed: {said}. Try the other solver.linear, and check the installation with "
        f"`parporo doctor`{without}"
    )


def _explanation(error: PETSc.Error) -> str:
    """PETSc's own sentences, without the code and the stack of calls."""
    lines = [re.sub(r"^\[\s*\d+\] ?", "", line).strip() for line in str(error).splitlines()[1:]]
    lines = [line for line in lines if line and not re.search(r"\(\) (at|line) ", line)]
    # The first line is the general meaning of the code, and any others are particular.
    return " ".join(lines[1:] or lines).rstrip(". ") or "it gave no reason"
