"""Static condensation of the cell displacements.

What a cell keeps are its face displacements, face by face, and then its pressure unknowns.
Matrices have a leading axis of length cells or 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.products import Factored, inverse_factor, join, multiply, times_transpose
from parporo.hho.elasticity import ElasticOperators
from parporo.hho.matrices import elastic_matrix, matrix_parts
from parporo.kernels.dense import condense_cells
from parporo.kernels.library import library
from parporo.terms.solid import Solid
from parporo.terms.term import shear_storage

# So much of λ, over 2μ, stays in the displacement block beside a second pressure. Without any, that
# pressure's Schur complement spreads from far under its estimate to nearly the dimension times it, which
# costs half as many iterations again. More slows the displacement's cycle by as much as it gains.
KEPT_LAME = 1.0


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
        """y is the pore pressure and a second pressure, which takes most of λ out of the displacement block.

        tr G u lies in P^k, so -λ tr G u can be made an unknown without changing the solution. It is
        mixed with α p, and scaled, so that the estimate of the Schur complement is block diagonal with
        the identity as its second block.
        """
        modes = biot.shape[1]
        dimension = identity[0, 0].sum()
        softness = identity @ np.linalg.solve(tangent, identity.swapaxes(1, 2))
        bulk = 1 / np.linalg.eigvalsh(softness + softness.swapaxes(1, 2))[:, -1] * 2
        lame = np.maximum(bulk - shear / dimension, 0.0)
        kept = np.minimum(lame, KEPT_LAME * shear)
        moved, rest = (lame - kept)[:, None, None], (shear + kept)[:, None, None]
        whole = rest + moved

        def mix(pore: Floats, second: Floats) -> Floats:
            return np.concatenate(np.broadcast_arrays(pore * biot, second * np.eye(modes)), axis=2)

        strain = mix(-np.sqrt(moved) / whole, np.sqrt(rest / whole))
        schur = np.zeros((len(strain), 2 * modes, 2 * modes))
        schur[:, :modes, :modes], schur[:, modes:, modes:] = biot @ biot / whole, np.eye(modes)
        stiffness = tangent - moved * (identity.swapaxes(1, 2) @ identity)
        weights = mix(rest / whole, np.sqrt(rest * moved / whole))
        return cls(stiffness, weights, strain.swapaxes(1, 2) @ strain, schur)

    def pushes(self, elastic: ElasticOperators) -> Floats:
        """(unknowns, components * modes), the stress with which each pushes on the solid."""
        rows = self.weights.swapaxes(1, 2)
        return rows @ elastic.identity if rows.shape[2] == elastic.modes else rows

    def work(self, elastic: ElasticOperators) -> Floats:
        """The `work_matrix` of the `pushes`. A pressure meets only each component's slope along itself."""
        if self.weights.shape[1] != elastic.modes or elastic.hoop is not None:
            return elastic.work_matrix(self.pushes(elastic))
        slopes = (
            elastic.gradient[:].reshape(*elastic.gradient.shape[:2], elastic.dimension, -1).swapaxes(1, 2)
        )
        work = slopes @ self.weights[:, None]
        return work.reshape(len(work), -1, work.shape[3])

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


@dataclass(frozen=True)
class FactoredElimination:
    """An `Elimination` for a symmetric law that keeps only `factor`, the inverse of A's Cholesky factor.

    It applies B and C through the cells' operators, as a residual does.
    """

    elastic: ElasticOperators
    weights: Floats
    stiffness: Floats
    pushes: Floats
    factor: Floats

    @classmethod
    def of(cls, solid: Solid, coupling: PressureBlock) -> FactoredElimination | None:
        """With room for `factor`, if those operators are much smaller than B."""
        elastic, stiffness = solid.batch.elastic, coupling.stiffness
        if not isinstance(elastic.gradient, Factored) or max(len(stiffness), len(coupling.weights)) > 1:
            return None
        factor = np.empty((len(solid.batch), *[elastic.dimension * elastic.modes] * 2))
        return cls(elastic, solid.stabilization, stiffness, coupling.pushes(elastic), factor)

    @property
    def inverse(self) -> Floats:
        return self.factor.swapaxes(1, 2) @ self.factor

    def eliminate(self, forces: Floats, block: int) -> list[Floats]:
        inner = self._solve(forces)
        unknowns = self.elastic.traces.shape[2] * self.elastic.dimension
        # The faces are held. A sweep has no constants, so their zeros come from a product.
        faces = multiply(inner[..., :1], np.zeros((1, 1, unknowns)))
        _, reactions, strain = self._forces(inner, faces.reshape(len(inner), self.elastic.dimension + 1, -1))
        return [inner, reactions, multiply(strain, self.pushes.swapaxes(1, 2))]

    def recover(self, inner: Floats, faces: Floats, pressure: Floats) -> list[Floats]:
        forces = self._forces(inner - inner, faces, multiply(pressure, self.pushes))[0]
        return [inner - self._solve(forces.reshape(inner.shape))]

    def _solve(self, forces: Floats) -> Floats:
        return multiply(multiply(forces, self.factor.swapaxes(1, 2)), self.factor)

    def _forces(self, inner: Floats, faces: Floats, push: Floats | None = None) -> list[Floats]:
        """On the cell and on its faces, and the strain."""
        displacement = self.elastic.join(inner, faces)
        strain = self.elastic.strain(displacement)
        stress = multiply(strain, self.stiffness)
        forces = self.elastic.forces(
            displacement, strain, stress if push is None else stress - push, self.weights
        )
        return [*self.elastic.split(forces, faces.shape[1]), strain]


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
    if symmetric:
        condensed, factor, half = condense_definite(elastic, weights, coupling, order)
        return condensed, Elimination(factor.swapaxes(1, 2) @ factor, factor.swapaxes(1, 2) @ half, None)
    blocks = _Blocks(elastic, weights, coupling, order)
    own, reaction = blocks.own, blocks.lower()
    units = np.broadcast_to(np.eye(own.shape[1]), own.shape)
    inverse, response = np.split(
        np.linalg.solve(own, np.concatenate([units, blocks.upper], 2)), [len(own[0])], 2
    )
    products = reaction @ response
    products[:, blocks.faces :] *= -1
    return blocks.kept_less(products), Elimination(inverse, response, reaction)


def condense_definite(
    elastic: ElasticOperators, weights: Floats, coupling: PressureBlock, order: Integers
) -> tuple[Floats, Floats, Floats]:
    """For a symmetric and definite stiffness: the same matrix, L⁻¹ and L⁻¹ B, where A = L Lᵀ."""
    if library():
        parts = matrix_parts(elastic, weights, coupling.stiffness, order)
        work = coupling.work(elastic)
        return condense_cells(parts, work, coupling.compliance, order, elastic.dimension, elastic.modes)
    blocks = _Blocks(elastic, weights, coupling, order)
    # Factors, not a product with the inverse, whose error a large λ would multiply twice.
    factor = inverse_factor(blocks.own)
    half = factor @ blocks.upper
    return blocks.kept_less(times_transpose(half.swapaxes(1, 2))), factor, half


class _Blocks:
    """The tangent of a_T and b_T. `own` is A, `upper` is B, and `faces` counts the faces' unknowns."""

    def __init__(
        self, elastic: ElasticOperators, weights: Floats, coupling: PressureBlock, order: Integers
    ) -> None:
        self._matrix = matrix = elastic_matrix(elastic, weights, coupling.stiffness, order)
        self._work = work = coupling.work(elastic).take(order, axis=1)
        self._inner = inner = elastic.dimension * elastic.modes
        self._compliance, self.faces = coupling.compliance, len(order) - inner
        count = max(map(len, (matrix, work, coupling.compliance)))
        self.own = np.broadcast_to(matrix[:, :inner, :inner], (count, inner, inner))
        self.upper = self._beside(matrix[:, :inner, inner:], -work[:, :inner])

    def lower(self) -> Floats:
        """C."""
        of_faces = self._matrix[:, self._inner :, : self._inner].swapaxes(1, 2)
        return self._beside(of_faces, self._work[:, : self._inner]).swapaxes(1, 2).copy()

    def _beside(self, of_faces: Floats, of_pressure: Floats) -> Floats:
        result = np.empty((*self.own.shape[:2], self.faces + of_pressure.shape[2]))
        result[..., : self.faces], result[..., self.faces :] = of_faces, of_pressure
        return result

    def kept_less(self, products: Floats) -> Floats:
        """D - C A⁻¹ B, in place of that product with the pressure's rows negated, which can be symmetric."""
        inner, faces, work = self._inner, self.faces, self._work[:, self._inner :]
        square, upper = products[:, :faces, :faces], products[:, :faces, faces:]
        np.subtract(self._matrix[:, inner:, inner:], square, out=square)
        np.subtract(-work, upper, out=upper)
        products[:, faces:, :faces] += work.swapaxes(1, 2)
        products[:, faces:, faces:] += self._compliance
        return products
