"""Static condensation of the cell displacements.

What a cell keeps are its face displacements, face by face, and then its pressure unknowns.
Matrices have a leading axis of length cells or 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.local.elasticity import ElasticOperators, identity_tensor
from parporo.local.products import multiply


@dataclass(frozen=True)
class Coupling:
    """How the pressure unknowns y of a cell enter its equations.

    stiffness: the tangent that stays in the displacement block.
    weights: (modes, unknowns), from y to the pressure that the solid feels.
    compliance: (unknowns, unknowns), the block of y itself, without storage and flow.
    schur: the same shape, the fixed-stress estimate of that block once the displacement is eliminated.
    """

    stiffness: Floats
    weights: Floats
    compliance: Floats
    schur: Floats


def plain_coupling(tangent: Floats, biot: Floats, confined: Floats) -> Coupling:
    """y is the pore pressure."""
    return Coupling(tangent, biot, np.zeros_like(biot[:1]), biot @ biot / confined[:, None, None])


def total_pressure_coupling(tangent: Floats, biot: Floats, shear: Floats, dimension: int) -> Coupling:
    """y is the pore pressure and a second pressure, which takes λ out of the displacement block.

    tr G u lies in P^k, so -λ tr G u can be made an unknown without changing the solution. It is
    mixed with α p, and scaled, so that the estimate of the Schur complement is block diagonal with
    the identity as its second block.
    """
    modes = biot.shape[1]
    identity = identity_tensor(dimension, modes)
    softness = identity @ np.linalg.solve(tangent, identity.swapaxes(1, 2))
    bulk = 1 / np.linalg.eigvalsh(softness + softness.swapaxes(1, 2))[:, -1] * 2
    moved = np.maximum(bulk - shear / dimension, 0.0)[:, None, None]
    rest = shear[:, None, None]
    whole = rest + moved

    def join(pore: Floats, second: Floats) -> Floats:
        return np.concatenate(np.broadcast_arrays(pore * biot, second * np.eye(modes)), axis=2)

    strain = join(-np.sqrt(moved) / whole, np.sqrt(rest / whole))
    schur = np.zeros((len(strain), 2 * modes, 2 * modes))
    schur[:, :modes, :modes], schur[:, modes:, modes:] = biot @ biot / whole, np.eye(modes)
    return Coupling(
        tangent - moved * (identity.swapaxes(1, 2) @ identity),
        join(rest / whole, np.sqrt(rest * moved / whole)),
        strain.swapaxes(1, 2) @ strain,
        schur,
    )


@dataclass(frozen=True)
class Elimination:
    """With the local matrix [[A, B], [C, D]], A being the cell displacement's block.

    inverse: A⁻¹; response: A⁻¹ B; reaction: C.

    Its methods map rows (cells, count, block) to a list of results, as a sweep's functions do.
    """

    inverse: Floats
    response: Floats
    reaction: Floats

    def eliminate(self, forces: Floats, block: int) -> list[Floats]:
        """The displacement under a cell's forces alone, and its reactions on the faces and the pressure."""
        inner = multiply(forces, self.inverse.swapaxes(1, 2))
        reactions = multiply(inner, self.reaction.swapaxes(1, 2))
        return [inner, reactions[..., :-block], reactions[..., -block:]]

    def recover(self, inner: Floats, faces: Floats, pressure: Floats) -> list[Floats]:
        """The cell's displacement, from the first result of `eliminate` and the kept unknowns."""
        kept = np.concatenate([faces.reshape(len(faces), 1, -1), pressure], axis=2)
        return [inner - multiply(kept, self.response.swapaxes(1, 2))]


def block_order(dimension: int, modes: int, faces: int, face_modes: int) -> Integers:
    """Where the cell's unknowns, and then each face's, stand in a flattened local displacement."""
    places = np.arange(dimension * (modes + faces * face_modes)).reshape(dimension, -1)
    of_faces = places[:, modes:].reshape(dimension, faces, face_modes).swapaxes(0, 1)
    return np.concatenate([places[:, :modes].ravel(), of_faces.ravel()])


def condense(
    elastic: ElasticOperators, stabilization: Floats, coupling: Coupling, order: Integers
) -> tuple[Floats, Elimination]:
    """The matrix on the kept unknowns, D - C A⁻¹ B, and what it takes to recover the others."""
    arrays = elastic.gradient, stabilization, coupling.stiffness, coupling.weights, coupling.compliance
    count, size, inner = max(map(len, arrays)), len(order), elastic.dimension * elastic.modes
    units = np.eye(size)[order].reshape(1, size, elastic.dimension, -1)
    strains = elastic.strain(np.broadcast_to(units, (len(elastic.gradient), *units.shape[1:])))
    units, strains = (np.broadcast_to(array, (count, *array.shape[1:])) for array in (units, strains))
    stiffness = elastic.forces(units, strains, multiply(strains, coupling.stiffness), stabilization)
    work = multiply(
        strains, identity_tensor(elastic.dimension, elastic.modes).swapaxes(1, 2) @ coupling.weights
    )

    matrix = np.empty((count, size + work.shape[2], size + work.shape[2]))
    matrix[:, :size, :size] = stiffness.reshape(count, size, size).take(order, axis=2)
    matrix[:, :size, size:], matrix[:, size:, :size] = -work, work.swapaxes(1, 2)
    matrix[:, size:, size:] = coupling.compliance
    # A solve, not a product with the inverse, whose error a large λ would multiply twice.
    targets = np.concatenate(
        [np.broadcast_to(np.eye(inner), (count, inner, inner)), matrix[:, :inner, inner:]], 2
    )
    solution = np.linalg.solve(matrix[:, :inner, :inner], targets)
    elimination = Elimination(
        solution[:, :, :inner], solution[:, :, inner:], matrix[:, inner:, :inner].copy()
    )
    return matrix[:, inner:, inner:] - elimination.reaction @ elimination.response, elimination
