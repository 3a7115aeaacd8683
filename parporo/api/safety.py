"""`parporo.factor_of_safety`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import log2

from mpi4py import MPI

from parporo.api.case import Case
from parporo.api.simulation import Simulation
from parporo.errors import Collapse
from parporo.stepping.safety import OtherStrength

# A case that collapses is run again with twice the strength, so many times at most.
MOST_DOUBLINGS = 6


class _Safety(Simulation):
    def __init__(
        self, case: Case, comm: MPI.Comm | None, options: str | Sequence[str], weakening: float, resumes: bool
    ) -> None:
        self._weakening, self._resumes = weakening, resumes
        super().__init__(case, comm, petsc_options=options, histories=False)
        self._analysis.seek_safety()
        if weakening < 1:
            self._analysis.notes.append(
                "The body collapses with the strength that it has, so its factor of safety is below one. "
                f"The other results are those of {1 / weakening:g} times that strength."
            )


def run_to_failure(
    case: Case,
    comm: MPI.Comm | None,
    options: str | Sequence[str],
    record: Callable[[Simulation, bool], None] = lambda simulation, again: None,
    resumes: bool = False,
) -> tuple[bool, float | None]:
    """Whether the run reached its end, and its factor of safety. Collective.

    record: called with each simulation, and with whether it replaces one that has collapsed.
    """
    doublings, again = 0, False
    while True:
        try:
            with _Safety(case, comm, options, 0.5**doublings, resumes and not again) as simulation:
                record(simulation, again)
                simulation.run()
                return simulation.finished, simulation.summary().get("factor_of_safety")
        except OtherStrength as error:
            doublings = round(-log2(error.weakening))
        except Collapse as error:
            if doublings == MOST_DOUBLINGS:
                raise Collapse(f"even with {2**doublings} times its strength, {error}") from None
            doublings, again = doublings + 1, True


def factor_of_safety(
    case: Case, comm: MPI.Comm | None = None, *, petsc_options: str | Sequence[str] = ()
) -> float | None:
    """Solve a case, hold its last loads and pore pressures, and lower its strength until it fails.

    The factor divides the cohesion and the tangents of the friction and dilation angles. It may be below one,
    and is None if the body never fails. Collective, on the ranks of `comm`, by default all.

    A weightless block of undrained strength c carries 2c:

    >>> clay = Material(law="mohr-coulomb", cohesion="60 kPa", friction_angle=0, porous=False)
    >>> block = Case(
    ...     mesh=Mesh.box([1, 1]),
    ...     time={"steady": True},
    ...     material=[clay | {"young_modulus": "10 MPa", "poisson_ratio": 0.3}],
    ...     boundary=[
    ...         {"on": ["xmin", "ymin"], "normal_displacement": 0},
    ...         {"on": "ymax", "normal_stress": "-100 kPa"},
    ...     ],
    ... )
    >>> round(factor_of_safety(block), 2)
    1.2
    """
    return run_to_failure(case, comm, petsc_options)[1]
