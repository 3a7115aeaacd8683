"""The public API. Importing it starts MPI and PETSc, or raises an `InputError` that says what to mend."""

from parporo import stack

stack.prepare()
stack.start()

from parporo.api.case import Case  # noqa: E402
from parporo.api.element import element_test  # noqa: E402
from parporo.api.laws import check_law  # noqa: E402
from parporo.api.mesh import Mesh  # noqa: E402
from parporo.api.safety import factor_of_safety  # noqa: E402
from parporo.api.simulation import Simulation  # noqa: E402
from parporo.api.solution import Solution  # noqa: E402
from parporo.api.tables import Boundary, Material  # noqa: E402
from parporo.output.stopping import Stop  # noqa: E402

__all__ = [
    "Boundary",
    "Case",
    "Material",
    "Mesh",
    "Simulation",
    "Solution",
    "Stop",
    "check_law",
    "element_test",
    "factor_of_safety",
]
