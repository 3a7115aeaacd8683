"""Notes on data that the mesh cannot represent, however well they are integrated. All is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from mpi4py import MPI

from parporo.arrays import Floats
from parporo.errors import InputError
from parporo.expressions.field import Field, Sampled
from parporo.expressions.formula import Formula
from parporo.expressions.graph import Node
from parporo.expressions.survey import is_opaque, varies_in_space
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


def coefficient_notes(space: Space, problem: Problem, conditions: Sequence[Placed]) -> Iterator[str]:
    """On the materials, initial values and conductances."""
    everywhere = [Place.of_batch(space, batch) for batch in space.batches]
    for number, material in enumerate(problem.materials):
        places = [place for place in everywhere if place.site.material == number]
        cure = "Refine the mesh there, or let its faces follow the feature."
        given = material.law.parameters if isinstance(material.law, FormulaLaw) else {}
        for key, nodes in given.items():
            yield from _note(space, Formula(key, nodes, (len(nodes),)), places, cure)
        for field in (material.biot_coefficient, material.storage):
            yield from _note(space, field, places, cure)
        yield from _note(space, material.mobility, places, cure) or _barriers(
            space, material.mobility, places, cure
        )
    for initial in (problem.initial.fluid_content, problem.initial.pressure, problem.initial.stress):
        yield from _note(space, initial, everywhere, "Refine the mesh there.")
    for condition, faces in conditions:
        if condition.conductance is not None:
            places = [Place.of_patch(patch) for patch in space.patches(faces)]
            yield from _note(space, condition.conductance, places, "Refine the mesh there.", on_faces=True)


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


def _barriers(space: Space, mobility: Field, places: Sequence[Place], cure: str) -> list[str]:
    """A thin tight layer is next to nothing in the mobility, and most of the resistance."""
    if not isinstance(mobility, Formula) or is_opaque(mobility.nodes):
        return []
    diagonal = mobility.nodes[:: space.dimension + 1]
    return _note(
        space,
        Formula(mobility.key, [1 / node for node in diagonal], (len(diagonal),)),
        places,
        cure,
        jumps_only=True,
    )


def _note(
    space: Space,
    field: Field | None,
    places: Sequence[Place],
    cure: str,
    on_faces: bool = False,
    jumps_only: bool = False,
) -> list[str]:
    if not isinstance(field, Formula) or not any(map(varies_in_space, field.nodes)):
        return []
    nodes: list[Node] = [node for node in dict.fromkeys(field.nodes) if varies_in_space(node)]
    if is_opaque(nodes):
        with collective(space.comm):
            samples = [field.sample(place.site) for place in places]
        return sampling_note(space, field.key, places, samples, 0.0, may_vanish=True)
    integrand = Integrand(space, nodes, on_faces)
    if integrand.is_linear:
        return []
    values = [integrand.values(place.owners, place.site.locate(), 0.0) for place in places]
    low, high = integrand.extremes(values)
    owners = integrand.rough(places, np.inf if jumps_only else (high - low).max(), (0.0, 0.0))
    pieces = integrand.refine(owners, 0.0, together=True).pieces
    lost = unseen = 0.0
    margin = MOST_UNSEEN * (high - low) + LEAST_VARIATION * np.maximum(abs(low), abs(high))
    for place, plain in zip(places, values, strict=True):
        found, rows = place.find(pieces.owners)
        rows = np.unique(rows)
        coefficients = place.fit(rows, plain)[0] if len(rows) else plain
        for owners, points, weights, true in integrand.samples(pieces.take(found), 0.0):
            here = place.find(owners)[1]
            fitted = coefficients[np.searchsorted(rows, here)] @ place.modes(here, points.swapaxes(0, 1))
            lost += (abs(true - fitted.swapaxes(0, 1)) * abs(weights)).sum()
            unseen += (np.maximum(low - true.T, true.T - high) > margin).sum()
    lost, unseen = space.sum([lost, unseen])
    if unseen:
        fault = "takes values that no quadrature point sees, and those have no effect"
    elif lost > MOST_LOST * _variation(space, places, values):
        fault = f"varies mostly within single {'faces' if on_faces else 'cells'}, which blur it"
    else:
        return []
    return [f"{field.key}: the mesh does not resolve it. It {fault}. {cure}"]


def _variation(space: Space, places: Sequence[Place], values: Sequence[Floats]) -> float:
    """The integral of the distance from the mean, summed over the components; never less than round-off."""
    pairs = [(place.spread(part), abs(place.weights)) for place, part in zip(places, values, strict=True)]
    components = int(space.sum([max((len(part) for part, _ in pairs), default=0)], MPI.MAX)[0])
    sums = np.zeros(components + 1)
    for part, weights in pairs:
        sums += *(part * weights).sum(axis=(1, 2)), np.broadcast_to(weights, part.shape[1:]).sum()
    sums = space.sum(sums)
    means = sums[:-1, None, None] / max(sums[-1], np.finfo(float).tiny)
    variation = space.sum([sum((abs(part - means) * weights).sum() for part, weights in pairs)])[0]
    return float(max(variation, LEAST_VARIATION * abs(sums[:-1]).sum()))
