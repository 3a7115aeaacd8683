"""The derivative of Darcy's flow through the mobility: within cells, and by the faces' weights and penalties.

Arrays on faces are (local faces, 2, modes, face modes or 1): by each mode of a variable on either side.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.hho.leakage import LeakTerms
from parporo.hho.swip import TOP_DEGREE_PENALTY
from parporo.problem.mobility import PRESSURE
from parporo.spaces.batch import Batch
from parporo.spaces.space import Space
from parporo.terms.darcy_faces import Differences
from parporo.terms.darcy_mobility import CellMobility, FlowState
from parporo.terms.darcy_present import CellBlocks, PresentForm, quotient

# A leaking face's mode with a share above this has begun to blend into a drain.
BLENDING = 1e-12


class FlowSlopes:
    """At one pressure, given by its `differences`. Everything is collective."""

    def __init__(self, space: Space, form: PresentForm, differences: Differences) -> None:
        self._space, self._form, self._pressure = space, form, differences.inside
        either_side = form.either_side(differences.inside)[:, :, None]
        self._jumps, self._fluxes = form.face_jumps(differences, either_side), either_side @ form.fluxes
        self._lifting = form.lifted_jumps(self._jumps, either_side)

    def by(self, name: str, laws: Mapping[Batch, CellMobility], state: FlowState) -> CellBlocks:
        space, form = self._space, self._form
        own, parts = np.zeros((space.cell_count, space.modes, space.modes)), {}
        for batch, law in laws.items():
            if name in law.names:
                cell = law.slopes(state, name, self._pressure[batch.cells], form.lift(batch, self._lifting))
                own[batch.cells] = cell.conduction
                fluxes = (1 - 2 * (batch.facet_sides % 2))[..., None, None] * cell.fluxes
                parts[batch] = np.concatenate(
                    [fluxes, cell.unevenness, cell.normal_mobility, cell.penalty], axis=3
                )
        on_sides = self._on_sides(parts, space.modes, space.facet_modes + 3)
        weight, growth = self._weight_and_penalty(on_sides[..., -2:-1], on_sides[..., -1:])
        if name == PRESSURE:
            slopes = self._on_sides(
                {batch: law.jump_slopes(state)[:, :, None] for batch, law in laws.items()}, 1, 2
            )
            of_weight, of_growth = self._weight_and_penalty(slopes[..., :1], slopes[..., 1:])
            jump = quotient(form.jumps[..., :1], space.facet_roots[:, None, None, None])
            weight += (of_weight - of_weight[:, ::-1]) * jump
            growth += of_growth.sum(axis=1, keepdims=True) * jump
        growth = np.repeat(growth, space.facet_modes, axis=3)
        if form.given_penalty is None:
            rates = (1 - TOP_DEGREE_PENALTY) * (1 - form.unevenness[:, ::-1]) / form.top_shares[:, None]
            growth[..., form.top :] += rates[..., None, None] * on_sides[..., -3:-2]
        near, across = self._face_blocks(on_sides[..., :-3], weight, growth)
        return CellBlocks(own + form.sum_sides(near), across)

    def _on_sides(self, parts: Mapping[Batch, Floats], *shape: int) -> Floats:
        """From some batches' (cells, facets, *shape) to (local faces, 2, *shape)."""
        faces = self._space.mesh.faces
        result = np.zeros((faces.count, 2, *shape))
        for batch, values in parts.items():
            present = np.broadcast_to(batch.shapes.facets.present, batch.facet_sides.shape)
            result[divmod(batch.facet_sides[present], 2)] = values[present]
        faces.accumulate(result)
        faces.update(result)
        return result

    def _face_blocks(self, fluxes: Floats, weight: Floats, growth: Floats) -> tuple[Floats, Floats]:
        """From the slopes of κ ∇p · n and of `_weight_and_penalty`: the terms on that side, and opposite."""
        form, jumps = self._form, self._jumps[:, None]
        weights = form.weights[..., None, None]
        flux = growth * (jumps @ form.penalties[:, None]) - weights * fluxes
        flux -= weight * (self._fluxes - self._fluxes[:, ::-1])
        lifted = weight * jumps
        for faces, terms, slopes in self._leaks():
            jump, inner, rate = self._jumps[faces], self._fluxes[faces, 0], growth[faces, 0, :, :1]
            flux[faces, 0] = (
                rate * (jump @ slopes.penalty - inner @ slopes.share) - fluxes[faces, 0] @ terms.share
            )
            lifted[faces, 0] = rate * (jump @ slopes.share.swapaxes(1, 2) + inner @ slopes.slack)
            lifted[faces, 0] += fluxes[faces, 0] @ terms.slack
        of_jumps, of_fluxes = form.jumps.swapaxes(2, 3), form.fluxes.swapaxes(2, 3)
        return flux @ of_jumps - lifted @ of_fluxes, flux @ of_jumps[:, ::-1] + lifted @ of_fluxes[:, ::-1]

    def _weight_and_penalty(self, normal: Floats, penalty: Floats) -> tuple[Floats, Floats]:
        """The slopes of a side's own weight, and of the logarithm of the face's penalty."""
        form = self._form
        weights, (mobilities, penalties) = form.weights[..., None, None], np.moveaxis(form.sides, 2, 0)
        relative = quotient(normal, mobilities[..., None, None])
        weight = -form.weight_power * weights * weights[:, ::-1] * relative
        weight[form.within] = 0.0
        if form.given_penalty is not None:
            shares = 1 - quotient(mobilities, mobilities.sum(axis=1, keepdims=True))
            shares[form.within] = quotient(form.ratios, form.ratios.sum(axis=1, keepdims=True))
            shares[self._space.mesh.local.boundary_faces] = 1.0
            return weight, shares[..., None, None] * relative
        parts = weights * penalties[..., None, None]
        slope = weights**2 * penalty + 2 * (parts - parts[:, ::-1]) * weight
        return weight, quotient(slope, (weights * parts).sum(axis=1, keepdims=True))

    def _leaks(self) -> Iterator[tuple[Integers, LeakTerms, LeakTerms]]:
        """Their terms, and the derivatives of those by the logarithm of the penalty."""
        faces, terms = self._form.seeping
        yield faces, terms, LeakTerms(terms.penalty, np.zeros_like(terms.share), -terms.slack)
        for faces, terms in self._form.leaking:
            roots = np.sqrt(self._form.drain_penalties[faces])
            rows, columns = roots[:, :, None], roots[:, None]
            shares = quotient(terms.share * rows, columns)
            values, modes = np.linalg.eigh(shares)
            blending = (modes * (values > BLENDING)[:, None]) @ modes.swapaxes(1, 2)
            rest = blending - shares
            slopes = (
                rows * blending * columns,
                quotient(-rest * columns, rows),
                quotient(-rest @ rest, rows * columns),
            )
            yield faces, terms, LeakTerms(*slopes)
