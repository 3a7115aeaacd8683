"""The failures a user can meet, each with its exit status."""


class ParporoError(Exception):
    """The base of parporo's errors. Its message is complete without a traceback.

    >>> try:
    ...     Case(time={"steps": "many"})
    ... except ParporoError as error:
    ...     print(error.status)
    2
    """

    status = 1


class InputError(ParporoError):
    """The case, the mesh or the environment cannot be used. The message names the key or file.

    >>> try:
    ...     Case(time={"stepps": 10})
    ... except InputError as error:
    ...     print(error)
    time.stepps: unknown key; did you mean 'steps'?
    """

    status = 2


class SolverError(ParporoError):
    """A nonlinear or linear solve failed.

    With `case` from the example of `Case`, and no iterations allowed:

    >>> try:
    ...     Simulation(case, petsc_options="-snes_max_it 0").run()
    ... except SolverError as error:
    ...     print(error.status)
    3
    """

    status = 3


class Collapse(SolverError):
    """The solid cannot carry its loads."""


class StalledSolver(SolverError):
    """A linear solve made too little progress, even with the strongest solver that fits."""
