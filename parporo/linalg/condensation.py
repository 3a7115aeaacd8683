"""Static condensation of the cell displacements.

What a cell keeps are its face displacements, face by face, and then its pressure unknowns.
Matrices have a leading axis of length cells or 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import inverse_factor, join, multiply
from parporo.hho.elasticity import ElasticOperators
from parporo.hho.stabilization import stabilization_matrix
from parporo.terms.term import shear_storage


@dataclass(frozen=True)
class PressureBlock:
    """How the pressure unknowns y of a cell enter its equations.

    stiffness: the tangent that stays in the displacement block.
    weights: (modes, unknowns), from y to the pressure that the solid feels. With a Biot tensor it is
        (components * modes, unknowns), and leads to the stress that pushes on it.
    compliance: (unknowns, unknowns), the block of y itself, without storage and flow.
    schur: the same shape, the fixed-stress estimate of that block once the displacement is eliminated.
    """

    stiffness: Floats
    weights: Floats
    compliance: Floats
    schur: Floats

    @classmethod
    def plain(cls, tangent: Floats, biot: Floats, confined: Floats) -> PressureBlock:
        """y is the pore pressure."""
        return cls(tangent, biot, np.zeros_like(biot[:1]), biot @ biot / confined[:, None, None])

    @classmethod
    def total(cls, tangent: Floats, biot: Floats, shear: Floats, identity: Floats) -> PressureBlock:
        """y is the pore pressure and a second pressure, which takes λ out of the displacement block.

        tr G u lies in P^k, so -λ tr G u can be made an unknown without changing the solution. It is
        mixed with α p, and scaled, so that the estimate of the Schur complement is block diagonal with
        the identity as its second block.
        """
        modes = biot.shape[1]
        dimension = identity[0, 0].sum()
        softness = identity @ np.linalg.solve(tangent, identity.swapaxes(1, 2))
        bulk = 1 / np.linalg.eigvalsh(softness + softness.swapaxes(1, 2))[:, -1] * 2
        moved = np.maximum(bulk - shear / dimension, 0.0)[:, None, None]
        rest = shear[:, None, None]
        whole = rest + moved

        def mix(pore: Floats, second: Floats) -> Floats:
            return np.concatenate(np.broadcast_arrays(pore * biot, second * np.eye(modes)), axis=2)

        strain = mix(-np.sqrt(moved) / whole, np.sqrt(rest / whole))
        schur = np.zeros((len(strain), 2 * modes, 2 * modes))
        schur[:, :modes, :modes], schur[:, modes:, modes:] = biot @ biot / whole, np.eye(modes)
        stiffness = tangent - moved * (identity.swapaxes(1, 2) @ identity)
        weights = mix(rest / whole, np.sqrt(rest * moved / whole))
        return cls(stiffness, weights, strain.swapaxes(1, 2) @ strain, schur)

    def with_deviator(self, deviator: Floats, shear: Floats, identity: Floats) -> PressureBlock:
        """For a Biot tensor, of which this is the block of the mean."""
        modes = deviator.shape[1]
        to_pore = np.eye(modes, self.weights.shape[2])
        weights = identity.swapaxes(1, 2) @ self.weights + deviator.swapaxes(1, 2) @ to_pore
        schur = self.schur + to_pore.T @ shear_storage(deviator, shear) @ to_pore
        return replace(self, weights=weights, schur=schur)


@dataclass(frozen=True)
class Elimination:
    """With the local matrix [[A, B], [C, D]], A being the cell displacement's block.

    inverse: A⁻¹; response: A⁻¹ B; reaction: C, or None if the law is symmetric. C is then Bᵀ, but for
    the sign of the pressure's rows.

    Its methods map rows (cells, count, block) to a list of results, as a sweep's functions do.
    """

    inverse: Floats
    response: Floats
    reaction: Floats | None

    @classmethod
    def joined(cls, pieces: Sequence[Elimination]) -> Elimination:
        reactions = [piece.reaction for piece in pieces if piece.reaction is not None]
        inverse = join([piece.inverse for piece in pieces])
        response = join([piece.response for piece in pieces])
        return cls(inverse, response, join(reactions) if reactions else None)

    def eliminate(self, forces: Floats, block: int) -> list[Floats]:
        """The displacement under a cell's forces alone, and its reactions on the faces and the pressure."""
        inner = multiply(forces, self.inverse.swapaxes(1, 2))
        if self.reaction is None:
            reactions = multiply(forces, self.response)
            return [inner, reactions[..., :-block], -reactions[..., -block:]]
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
    elastic: ElasticOperators, weights: Floats, coupling: PressureBlock, order: Integers, symmetric: bool
) -> tuple[Floats, Elimination]:
    """The matrix on the kept unknowns, D - C A⁻¹ B, and what it takes to recover the others.

    `weights` are the stabilisation's, and `symmetric` says that the stiffness is symmetric and definite.
    """
    matrix = _local_matrix(elastic, weights, coupling, order)
    inner, block = elastic.dimension * elastic.modes, coupling.weights.shape[2]
    own, upper, kept = matrix[:, :inner, :inner], matrix[:, :inner, inner:], matrix[:, inner:, inner:]
    # Factors or a solve, not a product with the inverse, whose error a large λ would multiply twice.
    if symmetric:
        factor = inverse_factor(own)
        half = factor @ upper
        signed = half.swapaxes(1, 2).copy()
        signed[:, :-block] *= -1
        condensed = signed @ half
        condensed += kept
        return condensed, Elimination(factor.swapaxes(1, 2) @ factor, factor.swapaxes(1, 2) @ half, None)
    solution = np.linalg.solve(own, np.concatenate([np.broadcast_to(np.eye(inner), own.shape), upper], 2))
    reaction = matrix[:, inner:, :inner].copy()
    inverse, response = solution[..., :inner], solution[..., inner:]
    return kept - reaction @ response, Elimination(inverse, response, reaction)


def _local_matrix(
    elastic: ElasticOperators, stabilization: Floats, coupling: PressureBlock, order: Integers
) -> Floats:
    """The tangent of a_T and b_T, on the displacement's unknowns in `order` and then the pressure's."""
    arrays = elastic.gradient, stabilization, coupling.stiffness, coupling.weights, coupling.compliance
    count, size, dimension = max(map(len, arrays)), len(order), elastic.dimension
    strains = elastic.strain_matrix()[:, order]
    scalar = coupling.weights.shape[1] == elastic.modes
    pushes = elastic.identity.swapaxes(1, 2) @ coupling.weights if scalar else coupling.weights
    work = multiply(strains, pushes)
    matrix = np.empty((count, size + work.shape[2], size + work.shape[2]))
    stresses = np.broadcast_to(multiply(strains, coupling.stiffness), (count, *strains.shape[1:]))
    np.matmul(stresses, strains.swapaxes(1, 2), out=matrix[:, :size, :size])
    matrix[:, :size, size:], matrix[:, size:, :size] = -work, work.swapaxes(1, 2)
    matrix[:, size:, size:] = coupling.compliance

    if elastic.componentwise:
        energies = stabilization_matrix(elastic.component_residuals(), stabilization)
        places = np.argsort(order).reshape(dimension, -1)
        entries = (places[:, :, None] * matrix.shape[2] + places[:, None]).reshape(dimension, -1)
        flat = entries + matrix[0].size * np.arange(count)[:, None, None]
        matrix.reshape(-1)[flat] += energies.reshape(len(energies), 1, -1)
    else:
        units = np.broadcast_to(np.eye(size)[order], (len(strains), size, size))
        residuals = elastic.face_residuals(units.reshape(len(strains), size, dimension, -1), strains)
        by_unknown = residuals.reshape(len(strains), size, -1)
        matrix[:, :size, :size] += stabilization_matrix(by_unknown, np.tile(stabilization, dimension))
    return matrix
