"""Nonlinear poroelasticity by the HHO-dG method, on MPI ranks.

The names in `__all__` are the public API, which docs/python-api.md describes. Submodules are private.
Importing this package is light: MPI and PETSc start when the first name but an error is used.
"""

from typing import TYPE_CHECKING

from parporo.errors import InputError, ParporoError, SolverError

__all__ = [
    "Boundary",
    "Case",
    "InputError",
    "Material",
    "Mesh",
    "ParporoError",
    "Simulation",
    "Solution",
    "SolverError",
    "Stop",
    "check_law",
    "element_test",
    "factor_of_safety",
]

if TYPE_CHECKING:
    from parporo.api import (
        Boundary,
        Case,
        Material,
        Mesh,
        Simulation,
        Solution,
        Stop,
        check_law,
        element_test,
        factor_of_safety,
    )
else:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'parporo' has no attribute {name!r}")
        from parporo import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return list(__all__)
