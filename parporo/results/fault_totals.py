"""Each fault in a few numbers. Everything is collective, and gives the same on all ranks."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats
from parporo.model.state import State
from parporo.model.system import System
from parporo.results.fault_state import OPEN, SLIDING, FaultState, glued_state
from parporo.results.fields import Fields
from parporo.spaces.fault_facets import FaultFacets

TOTALS = (
    "area",
    "slipping_area",
    "open_area",
    "max_slip",
    "mean_slip",
    "max_opening",
    "moment",
    "max_coulomb_stress",
)
# A fault that is set up to be just critical stays within this share of the largest traction.
JUST_CRITICAL = 1e-6


def fault_totals(system: System, record: FaultState) -> dict[str, dict[str, Any]]:
    """The `TOTALS` by name, in SI units. A fault with no faces has zeros, and None for its Coulomb stress."""
    facets, slip = record.facets, np.linalg.norm(record.slip, axis=1)
    # `shear` is 2μ, so this is the harmonic mean of μ.
    moduli = 1 / (1 / facets.of_cells(system.shear)).sum(axis=1)
    parts = (
        np.ones(len(slip)),
        record.status == SLIDING,
        record.status == OPEN,
        slip,
        moduli[facets.rows] * slip,
    )
    area, slipping, opened, slipped, moment = _integrals(facets, np.array(parts))
    largest = _largest(facets, np.array([slip, record.opening, record.coulomb_stress]))
    most_slip, most_opening = np.maximum(largest[:2], 0.0) + 0.0
    mean_slip = slipped / np.where(area > 0, area, 1.0)
    rows = np.array(
        [area, slipping, opened, most_slip, mean_slip, most_opening, moment, largest[2]]
    ).T.tolist()
    return {
        fault.name: {
            name: None if value == -np.inf else value for name, value in zip(TOTALS, row, strict=True)
        }
        for fault, row in zip(facets.faults, rows, strict=True)
    }


def overstressed_notes(system: System, state: State, fields: Fields) -> Iterator[str]:
    """On the faults that the initial equilibrium loads past a strength that they were given."""
    record = glued_state(system, state, fields)
    facets, stress = record.facets, record.coulomb_stress
    past = stress > JUST_CRITICAL * system.space.max(abs(record.traction))
    area, beyond = _integrals(facets, np.array([np.ones(len(past)), past]))
    largest, cohesion = _largest(facets, np.array([np.where(past, stress, 0.0), facets.cohesion]))
    for number, fault in enumerate(facets.faults):
        if largest[number] > 0 and (fault.friction is not None or cohesion[number] > 0):
            outcome = "slip in the first step" if fault.slips else "count as slipping"
            yield (
                f"{fault.faces.key}: {fault.name!r} is past its strength in the initial equilibrium, on "
                f"{100 * beyond[number] / area[number]:.3g}% of its area, with a Coulomb stress of up to "
                f"{largest[number]:.4g} Pa. It will {outcome} with no change of load. Check the initial "
                "stress and pressure, and the fault's friction_coefficient and cohesion."
            )


def _integrals(facets: FaultFacets, values: Floats) -> Floats:
    """From (rows, points) to (rows, faults)."""
    owned = slice(facets.point_numbering.owned)
    numbers, weighted = facets.numbers[facets.rows[owned]], (values * facets.weights)[:, owned]
    return facets.space.sum([np.bincount(numbers, row, len(facets.faults)) for row in weighted])


def _largest(facets: FaultFacets, values: Floats) -> Floats:
    largest = np.full((len(values), len(facets.faults)), -np.inf)
    for into, row in zip(largest, values, strict=True):
        np.maximum.at(into, facets.numbers[facets.rows], row)
    return facets.space.sum(largest, MPI.MAX)
