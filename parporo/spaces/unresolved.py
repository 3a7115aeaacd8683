"""Notes on data that the mesh cannot represent, however well they are integrated. All is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Literal

import numpy as np

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.field import Field, Sampled
from parporo.expressions.formula import Formula
from parporo.expressions.graph import Node
from parporo.expressions.survey import is_opaque, varies_in_space
from parporo.hho.swip import NEXT_TO_NONE
from parporo.materials.formula_laws import FormulaLaw
from parporo.parallel.collective import collective
from parporo.problem.problem import Problem
from parporo.spaces.places import Place
from parporo.spaces.space import Space
from parporo.spaces.subdivision import Integrand
from parporo.spaces.supports import Placed

# The share of a datum's variation that its projection may lose. A feature that vanishes loses a half or
# more; a jump through the middle of one row of cells in four, a tenth.
MOST_LOST = 0.3
# Values beyond all the samples by this share of their range belong to a feature that no point sees.
MOST_UNSEEN = 0.5
# Variation below this share of the values is round-off.
LEAST_VARIATION = 1e-9


# What a field stands for. Of a barrier's resistance, only the jumps are looked at.
Role = Literal["material", "barrier", "initial", "conductance"]


def coefficient_notes(space: Space, problem: Problem, conditions: Sequence[Placed]) -> Iterator[str]:
    """On the materials, initial values and conductances."""
    for number, material in enumerate(problem.materials):
        places = [batch for batch in space.batches if batch.material == number]
        given = material.law.parameters if isinstance(material.law, FormulaLaw) else {}
        parameters = [Formula(key, nodes, (len(nodes),)) for key, nodes in given.items()]
        for field in (*parameters, material.biot_coefficient, material.storage):
            yield from _note(space, field, places, "material")
        notes = _note(space, material.mobility, places, "material")
        yield from notes or _note(space, _resistance(material.mobility), places, "barrier")
    for initial in (problem.initial.fluid_content, problem.initial.pressure, problem.initial.stress):
        yield from _note(space, initial, space.batches, "initial")
    for condition, faces in conditions:
        if condition.conductance is not None:
            yield from _note(space, condition.conductance, list(space.patches(faces)), "conductance")


def sampling_note(
    space: Space, key: str, places: Sequence[Place], samples: Sequence[Sampled], time: float, may_vanish: bool
) -> list[str]:
    """On a Python function, whose values between the points are unknown, as it is at a time."""
    values: list[Floats] = []
    # What is wrong at that time is for the step that reaches it to say.
    with suppress(InputError), collective(space.comm):
        values = [sampled(time) for sampled in samples]
    if space.sum([len(values) < len(places)])[0]:
        return []
    steady = not space.sum([any(sampled.remainder for sampled in samples)])[0]
    if not may_vanish and steady and not space.sum([any(part.any() for part in values)])[0]:
        return [
            f"{key}: the function is zero at every quadrature point. If it is not meant to be, the mesh does "
            "not resolve it: give it as an expression, which is integrated between the points too."
        ]
    lost = 0.0
    for place, part in zip(places, values, strict=True):
        coefficients, modes = place.fit(np.arange(len(place.owners)), part)
        lost += (abs(place.spread(part) - (coefficients @ modes).swapaxes(0, 1)) * abs(place.weights)).sum()
    if space.sum([lost])[0] <= MOST_LOST * _variation(space, places, values):
        return []
    return [
        f"{key}: the mesh does not resolve it, and a Python function is only sampled, so it may count too "
        "little or many times over. Refine the mesh there, or give it as an expression."
    ]


def _resistance(mobility: Field) -> Formula | None:
    """A thin tight layer is next to nothing in the mobility, and most of the resistance."""
    if not isinstance(mobility, Formula) or is_opaque(mobility.nodes):
        return None
    diagonal = mobility.nodes[:: mobility.shape[0] + 1]
    return Formula(mobility.key, [1 / (node + NEXT_TO_NONE) for node in diagonal], (len(diagonal),))


def _note(space: Space, field: Field | None, places: Sequence[Place], role: Role) -> list[str]:
    if not isinstance(field, Formula) or not any(map(varies_in_space, field.nodes)):
        return []
    nodes: list[Node] = [node for node in dict.fromkeys(field.nodes) if varies_in_space(node)]
    if is_opaque(nodes):
        with collective(space.comm):
            samples = [field.sample(place.site) for place in places]
        return sampling_note(space, field.key, places, samples, 0.0, may_vanish=True)
    integrand = Integrand(space, nodes, on_faces=role == "conductance")
    if integrand.is_linear:
        return []
    values = list(integrand.at_sites(places, 0.0))
    low, high = integrand.extremes(values)
    owners = integrand.rough(places, np.inf if role == "barrier" else (high - low).max(), (0.0, 0.0))
    pieces = integrand.refine(owners, 0.0, together=True).pieces
    lost = unseen = 0.0
    margin = MOST_UNSEEN * (high - low) + LEAST_VARIATION * np.maximum(abs(low), abs(high))
    for place, plain in zip(places, values, strict=True):
        found, rows = place.find(pieces.owners)
        rows = np.unique(rows)
        coefficients = place.fit(rows, plain)[0] if len(rows) else plain
        for here, modes, weights, true in integrand.samples(place, pieces.take(found), 0.0):
            fitted = coefficients[np.searchsorted(rows, here)] @ modes
            lost += (abs(true - fitted.swapaxes(0, 1)) * abs(weights)).sum()
            unseen += (np.maximum(low - true.T, true.T - high) > margin).sum()
    lost, unseen = space.sum([lost, unseen])
    if unseen:
        fault = "takes values that no quadrature point sees, and those have no effect"
    elif lost > MOST_LOST * _variation(space, places, values):
        fault = f"varies mostly within single {'faces' if role == 'conductance' else 'cells'}, which blur it"
    else:
        return []
    other = ", or let its faces follow the feature" if role in ("material", "barrier") else ""
    return [f"{field.key}: the mesh does not resolve it. It {fault}. Refine the mesh there{other}."]


def _variation(space: Space, places: Sequence[Place], values: Sequence[Floats]) -> float:
    """The integral of the distance from the mean, summed over the components; never less than round-off."""
    pairs = [(place.spread(part), abs(place.weights)) for place, part in zip(places, values, strict=True)]
    components = int(space.max([len(part) for part, _ in pairs]))
    sums = np.zeros(components + 1)
    for part, weights in pairs:
        sums += *(part * weights).sum(axis=(1, 2)), np.broadcast_to(weights, part.shape[1:]).sum()
    sums = space.sum(sums)
    means = sums[:-1, None, None] / max(sums[-1], np.finfo(float).tiny)
    variation = space.sum([sum((abs(part - means) * weights).sum() for part, weights in pairs)])[0]
    return float(max(variation, LEAST_VARIATION * abs(sums[:-1]).sum()))
