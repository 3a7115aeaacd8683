"""What a term of the equations is, and what it is given.

One stage of the scheme, the paper's (31) in its section 4.4, is a sum of terms in two equations:

    forces(u, p) = applied forces
    content(u, p) + weight * flow(p) = known content + weight * supply

A term overrides only the methods that it has something for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats
from parporo.geometry.products import multiply
from parporo.spaces.batch import Batch
from parporo.spaces.projection import TimeRule
from parporo.terms.setting import Setting

# For each batch, its law's variables at the quadrature points: (variables, cells, points).
History = dict[Batch, Floats]
# By name, functions that give a field's coefficients, (cells, *shape, modes).
Results = dict[str, Callable[[], Floats]]
# Of the square of a Biot tensor's deviator, about this share shears a plane wave, over all its directions.
SHEARING = 0.5


class CellUnknowns(NamedTuple):
    """A batch's coefficients.

    pressure: (cells, 1, modes). faces: (cells, faces, dimension * face modes), their displacement.
    strain, stress: (cells, 1, components * modes): G u, and the law's effective stress of it.
    """

    pressure: Floats
    faces: Floats
    strain: Floats
    stress: Floats


@dataclass
class CellResidual:
    """Lists of what the terms add, shaped like the `CellUnknowns` that it does work on.

    stress works on the strain, content on the pressure, and face_forces on the faces.
    """

    stress: list[Floats] = field(default_factory=list)
    content: list[Floats] = field(default_factory=list)
    face_forces: list[Floats] = field(default_factory=list)


def add_deviator(deviator: Floats | None, given: CellUnknowns, sums: CellResidual) -> None:
    """The coupling through a `CellTangent.deviator`."""
    if deviator is not None:
        sums.stress.append(-multiply(given.pressure, deviator))
        sums.content.append(multiply(given.strain, deviator.swapaxes(1, 2)))


def shear_storage(deviator: Floats, shear: Floats) -> Floats:
    """(cells or 1, modes, modes): what a deviator adds to the fixed-stress estimate α² / (λ + 2μ).

    `shear` is 2μ. Unlike a dilation, the shear that a pressure causes does not vanish as λ grows.
    """
    return SHEARING * deviator @ deviator.swapaxes(1, 2) / shear[:, None, None]


@dataclass
class CellTangent:
    """The derivative of a `CellResidual`, as matrices with a leading axis of length cells or 1.

    stiffness: (components * modes, components * modes), of the stress by the strain.
    biot: (modes, modes), of the content by the strain's trace, and of the mean stress by minus the pressure.
    storage: (modes, modes), of the content by the pressure.
    springs: (faces, face block, face block), of each face's forces by its displacement; or None.
    deviator: (modes, components * modes), what a Biot tensor adds to `biot`, which is its mean; or None.
    """

    stiffness: Floats
    biot: Floats
    storage: Floats
    springs: Floats | None = None
    deviator: Floats | None = None

    @classmethod
    def zero(cls, batch: Batch) -> CellTangent:
        modes = batch.shapes.modes
        size = batch.elastic.components * modes
        return cls(np.zeros((1, size, size)), np.zeros((1, modes, modes)), np.zeros((1, modes, modes)))

    def fixed_stress(self, shear: Floats, confined: Floats) -> Floats:
        """(cells or 1,), about the mean content that a unit pressure makes room for, given 2μ and λ + 2μ."""
        room = self.biot[:, 0, 0] ** 2 / confined
        return room if self.deviator is None else room + shear_storage(self.deviator, shear)[:, 0, 0]

    def transposed(self) -> CellTangent:
        """But for the sign of the coupling."""
        springs = None if self.springs is None else self.springs.swapaxes(2, 3)
        return replace(self, stiffness=self.stiffness.swapaxes(1, 2), springs=springs)

    def product(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        """Add its product with unknowns whose `stress` is their strain's with `stiffness`."""
        identity = batch.elastic.identity
        sums.stress.append(given.stress - multiply(multiply(given.pressure, self.biot), identity))
        sums.content.append(multiply(multiply(given.strain, identity.swapaxes(1, 2)), self.biot))
        sums.content.append(multiply(given.pressure, self.storage))
        add_deviator(self.deviator, given, sums)
        if self.springs is not None:
            faces = range(given.faces.shape[1])
            forces = [multiply(given.faces[:, i : i + 1], self.springs[:, i].swapaxes(1, 2)) for i in faces]
            sums.face_forces.append(np.concatenate(forces, axis=1))


@dataclass(frozen=True)
class LoadCase:
    """The data of one solve, as coefficients.

    force: a vector with body forces and tractions, less the forces of the initial stress.
    held: (supported faces, dimension, face modes), the prescribed displacement.
    sources: (cells, modes), distributed sources and wells.
    outside, outflow: (boundary facets, facet modes), the prescribed pressure and flux.
    supply: (cells, modes), the whole right-hand side of the flow equation.
    wells: (4, wells), their data, as `Wells` lays them out.
    walls: where faults slip, what the data add to their effective traction. See `Contact.loaded`.
    inner: this rank's part of `Walls.data`, the pressures given inside the mesh.
    drawn: by the rows of `Walls`, the rate at which conduits open. Only a solved stage has it, for results.
    """

    force: Floats
    held: Floats
    sources: Floats
    outside: Floats
    outflow: Floats
    supply: Floats
    wells: Floats = field(default_factory=lambda: np.zeros((4, 0)))
    walls: Floats | None = None
    inner: Floats | None = None
    drawn: Floats | None = None


class Solved(NamedTuple):
    """What results are made from. See `State` for the first five.

    moved: `vector` less the initial equilibrium.
    stress, pore, content: those of the run's `Offsets`.
    field: gives another result by its name.
    """

    vector: Floats
    sides: Floats
    loads: LoadCase
    history: History
    remainder: Floats | None
    moved: Floats
    stress: Floats | None
    pore: Floats | None
    content: Floats | None
    field: Callable[[str], Floats]


class Term:
    """Building one is collective, and so are `add_flow`, `results` and `destroy`."""

    def __init__(self, setting: Setting) -> None:
        self.space = setting.space

    def add_residual(self, batch: Batch, given: CellUnknowns, sums: CellResidual) -> None:
        """Its part within each cell, linear in what is given.

        This is recorded once, with all the terms in one loop, so it may do only what a `Sweep` allows.
        """

    def add_tangent(self, batch: Batch, tangent: CellTangent) -> None:
        """The derivative of that, for the unstrained solid. Replace arrays, rather than add in place."""

    def add_flow(self, pressure: Floats, weight: float, sums: Floats) -> None:
        """`weight` times what leaves each cell in unit time; both arrays are (cells, modes)."""

    def add_forces(self, rule: TimeRule, force: Floats) -> None:
        """To a `LoadCase.force`, at the times of a rule."""

    def add_fluid(self, rule: TimeRule, loads: LoadCase) -> None:
        """To the `sources`, `outside` and `outflow` of a load case."""

    def results(self, solved: Solved) -> Results:
        return {}

    def destroy(self) -> None:
        """Free any PETSc objects."""
