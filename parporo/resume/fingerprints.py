"""A few numbers that tell whether a case's data have changed, whichever key, file or function gave them.

They are taken of the data as the mesh samples them, and do not depend on the partition. All is collective.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.errors import InputError
from parporo.materials.cam_clay import CamClay
from parporo.materials.plastic import PlasticLaw
from parporo.model.state import State
from parporo.model.system import System
from parporo.parallel.hashing import uniform
from parporo.spaces.projection import TimeRule
from parporo.stepping.initial_pressure import project
from parporo.terms.coupling import Coupling

# For each name, a randomly weighted sum and a norm.
Fingerprints = dict[str, list[float]]
# Of the norm: well above what the order of sums and the sharing of operators between cells change.
SAME_DATA = 1e-8
# How far back into the last step the loads are looked at again; no round number, so no period hides there.
LOOK_BACK = 0.382


def differing(theirs: Mapping[str, Sequence[float]], ours: Mapping[str, Sequence[float]]) -> list[str]:
    """The names of `theirs` that `ours` lacks, or has otherwise."""

    def same(first: Sequence[float], second: Sequence[float]) -> bool:
        return bool(abs(np.subtract(first, second)).max() <= SAME_DATA * max(first[1], second[1]))

    return [name for name in theirs if name not in ours or not same(theirs[name], ours[name])]


def of_cells(system: System, values: Floats) -> list[float]:
    """Of (cells, ...)."""
    return _fingerprint(system, system.space.mesh.cells.ids[: len(values)], values)


def of_initial(system: System) -> Fingerprints:
    """By the keys of `[initial]`, and those of materials whose history has a first value."""
    initial = system.problem.initial
    fields = {"pressure": initial.pressure, "stress": initial.stress, "fluid_content": initial.fluid_content}
    result = {"state": [float(initial.equilibrium)] * 2, "solve": [float(initial.solve)] * 2}
    for name, field in fields.items():
        result[name] = of_cells(system, project(system, field, *field.shape)[..., 0]) if field else [0.0, 0.0]
    ratio = initial.lateral_ratio
    result["lateral_ratio"] = of_cells(system, project(system, ratio)[:, 0]) if ratio else [0.0, 0.0]
    return result | _of_preconsolidation(system)


def _of_preconsolidation(system: System) -> Fingerprints:
    """By the key of each Cam-Clay, whose history starts from it."""
    result = {}
    for number, material in enumerate(system.problem.materials):
        if isinstance(material.law, PlasticLaw) and material.law.needs_stress:
            means = np.zeros(system.space.cell_count)
            for batch, solid in system.solids.items():
                if batch.material == number and isinstance(solid.law, CamClay):
                    means[batch.cells] = solid.points.project_by_cell(solid.law.first_size())[:, 0]
            result[material.cells.key] = of_cells(system, means)
    return result


def of_solid(system: System) -> Fingerprints:
    """The coefficients that the stress and the fluid content depend on, each near one in every cell."""
    space, solids, tangents = system.space, system.solids.values(), system.at_rest
    storage = space.per_cell([tangent.storage[:, 0] for tangent in tangents], space.modes)
    # One random combination of each matrix stands for it, and spares a copy for every cell.
    stiffness = [_combined(solid.stiffness) / solid.confined for solid in solids]
    biot = space.per_cell([tangent.biot[:, 0] for tangent in tangents], space.modes)
    if any(material.biot_coefficient.shape for material in system.problem.materials):
        unit = np.tile(np.eye(1, space.modes), (space.cell_count, 1))
        biot = system.term(Coupling).pore_stress(unit)
    return {
        "moduli": of_cells(system, np.column_stack([np.log(system.confined), space.per_cell(stiffness)])),
        "biot": of_cells(system, biot),
        "storage": of_cells(system, storage / system.capacity[:, None]),
        "capacity": of_cells(system, np.log(system.capacity)),
    }


def of_supports(system: System) -> Fingerprints:
    space, supports = system.space, system.supports
    held = np.eye(space.dimension) - supports.free
    for plate in supports.plates:
        held[supports.rows[plate.faces]] *= 2
    on_facets = held[supports.rows[space.faces.of(supports.facets)]]
    return {"supports": _of_facets(system, supports.facets, on_facets)}


def of_last_step(system: System, state: State) -> Fingerprints:
    """All else that the last step depended on. While it holds, the schemes' history is this case's too."""
    diagonal = system.darcy.diagonal
    sizes = np.maximum(abs(np.trace(diagonal, axis1=1, axis2=2)), np.finfo(float).tiny)
    result = of_supports(system) | {
        "flow": of_cells(system, np.column_stack([np.log(sizes), _combined(diagonal) / sizes])),
        "hydrostatic": of_cells(system, system.darcy.hydrostatic),
    }
    if system.changing_flow:
        result["mobility"] = of_cells(system, system.changing_flow.signature())
    loads = system.loads
    # The offsets would leave round-off where the loads are zero.
    offsets, loads.initial_forces, loads.held_offset = (loads.initial_forces, loads.held_offset), None, 0.0
    try:
        result |= _of_loads(system, state.rule, "")
        result |= _of_loads(system, TimeRule.at(state.time - LOOK_BACK * state.last_step), "earlier_")
    except InputError:
        pass  # Data with no value then are known by the names that they lack.
    finally:
        loads.initial_forces, loads.held_offset = offsets
    return result


def _of_loads(system: System, rule: TimeRule, prefix: str) -> Fingerprints:
    space, loads = system.space, system.loads(rule)
    facets = space.mesh.local.boundary_faces
    force, held = space.split(loads.force), space.split(space.zeros())
    held.faces[system.supports.faces] = loads.held
    on_facets = {
        "traction": space.faces.restrict(force.faces, facets),
        "displacement": space.faces.restrict(held.faces, facets),
        "pressure": loads.outside,
        "outflow": loads.outflow,
    }
    result = {"force": of_cells(system, force.cells), "source": of_cells(system, loads.sources)}
    if system.bores:
        result["bores"] = of_cells(system, system.bores.signature(loads))
    result |= {name: _of_facets(system, facets, values) for name, values in on_facets.items()}
    if (walls := system.darcy.walls) and loads.inner is not None:
        result["inner_pressure"] = _of_facets(system, walls.faces, loads.inner[walls.rows])
    return {prefix + name: numbers for name, numbers in result.items()}


def _of_facets(system: System, facets: Integers, values: Floats) -> list[float]:
    return _fingerprint(system, system.space.mesh.faces.ids[facets], values)


def _fingerprint(system: System, ids: Integers, values: Floats) -> list[float]:
    mine = np.array([_weights(ids, 0) @ _combined(values), np.vdot(values, values)])
    total, squares = system.space.sum(mine)
    return [float(total), float(np.sqrt(squares))]


def _combined(values: Floats) -> Floats:
    columns = prod(values.shape[1:])
    return values.reshape(len(values), columns) @ _weights(np.arange(columns), 1)


def _weights(ids: Integers, seed: int) -> Floats:
    """Of either sign, and never so small that a change in one cell is lost."""
    draws = uniform(ids, seed) - 0.5
    return np.asarray(draws + np.copysign(0.5, draws))
