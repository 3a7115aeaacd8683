"""The failures a user can meet, each with its exit status."""


class ParporoError(Exception):
    """A failure whose message is complete without a traceback."""

    status = 1


class InputError(ParporoError):
    """The case, the mesh or the environment cannot be used. The message names the key or file."""

    status = 2


class SolverError(ParporoError):
    """A nonlinear or linear solve failed."""

    status = 3


class StalledSolver(SolverError):
    """A linear solve made too little progress, even with the strongest solver that fits."""
