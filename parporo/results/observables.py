"""The names under which results are asked for: whole fields, their components, and invariants."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import product
from operator import itemgetter

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.results.fields import NAMES, Fields
from parporo.spelling import nearest

_VECTORS = ("displacement", "darcy_flux")
_TENSORS = ("strain", "effective_stress", "total_stress", "plastic_strain")


@dataclass(frozen=True)
class Observable:
    """`of` takes the values of `field`, (rows, *its shape), to this one's. Its unit is the field's."""

    field: str
    of: Callable[[Floats], Floats] = np.asarray


def _trace(tensors: Floats) -> Floats:
    return np.trace(tensors, axis1=1, axis2=2)


def _mean(tensors: Floats) -> Floats:
    return _trace(tensors) / 3


def _von_mises(tensors: Floats) -> Floats:
    deviators = tensors - _mean(tensors)[:, None, None] * np.eye(3)
    return np.sqrt(1.5 * (deviators**2).sum(axis=(1, 2)))


STRESS_INVARIANTS = {
    "mean_stress": Observable("total_stress", _mean),
    "mean_effective_stress": Observable("effective_stress", _mean),
    "von_mises": Observable("effective_stress", _von_mises),
}
INVARIANTS = {"volumetric_strain": Observable("strain", _trace), **STRESS_INVARIANTS}


def components(field: str, dimension: int) -> dict[str, Observable]:
    """A vector has one for each of the mesh's axes, a tensor always nine, and a scalar none."""
    shape = (3, 3) if field in _TENSORS else (dimension,) if field in _VECTORS else (0,)
    places = {"".join("xyz"[axis] for axis in axes): axes for axes in product(*map(range, shape))}
    return {f"{field}_{name}": Observable(field, itemgetter((..., *axes))) for name, axes in places.items()}


def observables(fields: Iterable[str], dimension: int) -> dict[str, Observable]:
    """All names, given those of a solution's fields: these first, then the invariants and components."""
    whole = {field: Observable(field) for field in fields}
    parts = {name: part for field in whole for name, part in components(field, dimension).items()}
    return whole | INVARIANTS | parts


def find_observable(name: str, fields: Fields, dimension: int) -> Observable:
    """Collective."""
    # Listing a solution's fields evaluates the laws, which the usual names do not need.
    found = observables(NAMES, dimension).get(name) or observables(fields.names, dimension).get(name)
    if found:
        return found
    if name in observables(NAMES, 3):
        raise InputError(f"there is no field {name!r}: the mesh is 2D")
    hint = nearest(name, observables(fields.names, dimension))
    if not hint.endswith("?"):
        choices = ", ".join([*fields.names, *INVARIANTS])
        hint = f"; the choices are {choices}, and components such as displacement_x and total_stress_xy"
    raise InputError(f"there is no field {name!r}{hint}")
