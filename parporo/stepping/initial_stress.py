"""The stress that the laws start from: given, made of a lateral ratio, or that of the ground's weight."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from parporo.activity import activity
from parporo.arrays import Booleans, Floats
from parporo.errors import Collapse, InputError, SolverError
from parporo.expressions.graph import constant
from parporo.geometry.products import multiply
from parporo.linalg.options import Options
from parporo.linalg.statistics import Statistics
from parporo.materials.formula_laws import elastic_law
from parporo.materials.law import SampledLaw, stress_components, tensor_basis
from parporo.materials.moduli import isotropic
from parporo.model.offsets import ExcessiveStress, Offsets
from parporo.model.system import System
from parporo.parallel.collective import collective
from parporo.solvers.stage import StageSolver
from parporo.stepping.initial_pressure import START, project
from parporo.terms.coupling import Coupling, as_stress
from parporo.terms.equilibrium import Equilibrium
from parporo.terms.solid import Solid

# Ground that is level keeps a lateral ratio to round-off. A change of this share deserves a note.
RATIO_KEPT = 0.01
CURES = {
    "initial.stress": "Check the law, and that the stress is total and compression negative",
    "initial.lateral_ratio": "Check the law, the ratio, and that the ground has weight",
    "initial.state": "The stress is that of the loads at t = 0; give gravity, a load or initial.stress",
}


@dataclass(frozen=True)
class StartingStress:
    """`guess` is a vector near the initial equilibrium, at which the laws have `stress` with `offsets`."""

    offsets: Offsets = field(default_factory=Offsets)
    guess: Floats | None = None
    stress: Floats | None = None


def starting_stress(
    system: System, pressure: Floats | None, options: Options, statistics: Statistics
) -> StartingStress:
    """Start the system's laws, under the pressure of an initial equilibrium if there is one. Collective.

    Raises ExcessiveStress if a law cannot carry its stress.
    """
    space, initial = system.space, system.problem.initial
    needy = [material.cells.key for material in system.problem.materials if material.law.needs_stress]
    if pressure is None and needy:
        raise ExcessiveStress(
            f"initial.state: is missing, and {needy[0]} has no stiffness without compression. Set it to "
            '"equilibrium", with initial.stress or with gravity'
        )
    everywhere = np.ones(space.cell_count, dtype=bool)
    if pressure is not None and initial.stress is not None:
        stress = given_stress(system, pressure)
        return StartingStress(_carrying(system, space.zeros(), stress, everywhere, "initial.stress"))
    if pressure is None or not (needy or initial.lateral_ratio):
        return StartingStress()
    # The stress of a prescribed displacement depends on the true stiffness.
    if initial.lateral_ratio and not space.max(abs(system.loads.held(START))):
        vector, stress = space.zeros(), _geostatic_stress(system, pressure, options, statistics)
        space.split(vector).pressure[:] = pressure
    else:
        with _elastic_stand_ins(system):
            vector = drained_equilibrium(system, pressure, StartingStress(), options, statistics)
            stress = Offsets().effective_stress(system, vector)
    if initial.lateral_ratio is None:
        needs = [np.array([solid.kind.needs_stress]) for solid in system.solids.values()]
        offsets = _carrying(system, vector, stress, space.per_cell(needs) > 0, "initial.state")
        return StartingStress(offsets, vector)
    stress = _with_lateral_ratio(system, stress)
    return StartingStress(
        _carrying(system, vector, stress, everywhere, "initial.lateral_ratio"), vector, stress
    )


def drained_equilibrium(
    system: System, pressure: Floats, start: StartingStress, options: Options, statistics: Statistics
) -> Floats:
    """The vector that carries the loads at t = 0 under this pressure. Collective."""
    vector = system.space.zeros() if start.guess is None else start.guess.copy()
    system.space.split(vector).pressure[:] = pressure
    solver = StageSolver(system, options, statistics, coupled=False)
    solver.contact = None
    solver.prestress = start.offsets.prestress(system, vector, system.unstrained)
    try:
        with activity("Solving for the initial equilibrium"):
            return solver.solve(vector, system.unstrained, 0.0, system.loads(START), 0.0, pressure).vector
    except Collapse as error:
        raise Collapse(
            f"the body collapsed at t = 0, before it found an initial equilibrium: {error}"
        ) from None
    except SolverError as error:
        raise SolverError(f"found no initial equilibrium under the loads at t = 0: {error}") from None
    finally:
        solver.release()


def lateral_ratio_note(system: System, start: StartingStress, vector: Floats) -> str | None:
    """On how far the initial equilibrium `vector` is from the stress that the ratio asked for. Collective."""
    if start.stress is None:
        return None
    space = system.space
    change = space.norm(start.offsets.effective_stress(system, vector) - start.stress)
    if change <= RATIO_KEPT * (size := space.norm(start.stress)):
        return None
    return (
        "The stress of initial.lateral_ratio is in balance only in level ground whose sides are held, and "
        "whose weight and pore pressure vary only with depth. "
        f"Here it has changed by {100 * change / size:.2g}% to reach the initial equilibrium."
    )


def given_stress(system: System, pressure: Floats) -> Floats:
    """The effective part of `initial.stress`, shaped like `Offsets.stress`. Collective."""
    dimension, given = system.space.dimension, system.problem.initial.stress
    assert given is not None
    total = project(system, given, *given.shape)
    stress = np.einsum("sij,cijm->csm", tensor_basis(dimension), total[:, :dimension, :dimension])
    if dimension == 2:  # If the given stress has no zz, take it as the other horizontal one.
        stress = np.concatenate([stress, total[:, 2:, 2] if given.shape == (3, 3) else stress[:, :1]], axis=1)
    return stress + as_stress(system.space, system.term(Coupling).pore_stress(pressure))


def _geostatic_stress(system: System, pressure: Floats, options: Options, statistics: Statistics) -> Floats:
    """The effective stress if a uniform solid carried the loads, so that none arches over a soft part."""
    problem, space = system.problem, system.space
    modulus, dimension = constant(space.max(system.shear) / 2), 3 if problem.axisymmetric else space.dimension
    elasticity = isotropic("initial", {"lame_lambda": modulus, "shear_modulus": modulus}, dimension)
    law = elastic_law("initial", dimension, elasticity)
    law = law.revolved() if problem.axisymmetric else law
    materials = tuple(replace(material, law=law) for material in problem.materials)
    uniform = System(replace(problem, materials=materials, faults=()), space.mesh, system.as_paper)
    vector = drained_equilibrium(uniform, 0 * pressure, StartingStress(), options, statistics)
    total = Offsets().effective_stress(uniform, vector)
    return total + as_stress(space, system.term(Coupling).pore_stress(pressure))


def _with_lateral_ratio(system: System, stress: Floats) -> Floats:
    """Its vertical part, and the ratio of that in every horizontal direction."""
    space, problem = system.space, system.problem
    assert problem.initial.lateral_ratio is not None
    down = np.array(problem.gravity) if any(problem.gravity or ()) else np.eye(space.dimension)[-1]
    vertical, identity = np.zeros((2, stress_components(space.dimension)))
    basis = tensor_basis(space.dimension)
    vertical[: len(basis)] = basis @ down @ down / (down @ down)
    identity[: space.dimension] = identity[len(basis) :] = 1.0
    weight, lateral = np.einsum("s,csm->cm", vertical, stress), np.zeros_like(stress[:, 0])
    with collective(space.comm):
        for batch in space.batches:
            ratios = batch.mass_matrices(problem.initial.lateral_ratio.sample(batch.site)(0.0))
            lateral[batch.cells] = multiply(weight[batch.cells, None], ratios)[:, 0]
    return vertical[:, None] * weight[:, None] + (identity - vertical)[:, None] * lateral[:, None]


def _carrying(system: System, vector: Floats, stress: Floats, chosen: Booleans, key: str) -> Offsets:
    """Those with which the `chosen` cells have this effective stress at `vector`, as their laws' start."""
    if system.linear and key == "initial.stress":
        return Offsets(stress=stress)
    space, history, chosen = system.space, dict(system.unstrained), chosen.copy()
    strains = system.term(Equilibrium).strains(vector)
    shifts = np.zeros((space.cell_count, space.components, space.modes))
    try:
        with collective(space.comm):
            for (batch, solid), strain in zip(system.solids.items(), strains, strict=True):
                if solid.kind.prestressed and chosen[batch.cells].all():
                    history[batch] = solid.law.start(solid.points.evaluate(stress[batch.cells]))
                    shifts[batch.cells], chosen[batch.cells] = -strain, False
        system.start_laws(history)
        return Offsets(strain=shifts).carrying(system, vector, stress, chosen)
    except InputError as error:
        raise ExcessiveStress(f"{key}: {error}. {CURES[key]}") from None


class _Elastic(SampledLaw):
    """Another law's `reference_tangent`, from zero stress."""

    def __init__(self, solid: Solid) -> None:
        rows = stress_components(solid.batch.elastic.dimension)
        self._stiffness = solid.law.reference_tangent(rows, solid.unstrained)

    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        return (self._stiffness[:, : len(strain)] * strain).sum(axis=1), history

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        return self._stiffness[: len(strain), : len(strain)]


@contextmanager
def _elastic_stand_ins(system: System) -> Iterator[None]:
    """For the laws that have no stiffness until they have a stress."""
    laws = {solid: solid.law for solid in system.solids.values() if solid.kind.needs_stress}
    for solid in laws:
        solid.law = _Elastic(solid)
    try:
        yield
    finally:
        for solid, law in laws.items():
            solid.law = law
