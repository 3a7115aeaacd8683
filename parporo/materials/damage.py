"""Damage that does not heal. The history at a point is one number, the largest D so far."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats
from parporo.expressions.field import Site
from parporo.materials.law import Law, SampledLaw

# A D that passes the largest by less than this part of it has only been rounded differently.
SAME_DAMAGE = 1e-12


class IrreversibleDamage(Law):
    """From the `reversible` law, which it follows while D grows, and the `intact` elasticity."""

    linear, variables, fields = False, 1, ("damage",)

    def __init__(self, reversible: Law, intact: Law) -> None:
        self._reversible, self._intact = reversible, intact
        self.whole_stress, self.parameters = reversible.whole_stress, reversible.parameters

    def sample(self, site: Site) -> SampledLaw:
        return _SampledDamage(self._reversible.sample(site), self._intact.sample(site))


class _SampledDamage(SampledLaw):
    def __init__(self, reversible: SampledLaw, intact: SampledLaw) -> None:
        self._reversible, self._intact = reversible, intact

    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        damage = np.maximum(*self._present_and_past(strain, history))
        left = np.where(damage < 1, 1 - damage, np.nan)
        return left * self._intact.respond(strain, history[:0])[0], damage[None]

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        present, past = self._present_and_past(strain, history)
        secant = (1 - past) * self._intact.tangent(strain, history[:0])
        grows = present > past * (1 + SAME_DAMAGE)
        return (
            np.where(grows, self._reversible.tangent(strain, history[:0]), secant) if grows.any() else secant
        )

    def reference_tangent(self, components: int, history: Floats) -> Floats:
        return self._reversible.reference_tangent(components, history[:0])

    def outputs(self, strain: Floats, history: Floats) -> dict[str, Floats]:
        return {"damage": np.maximum(*self._present_and_past(strain, history))}

    def _present_and_past(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        """The past includes the D of zero strain, which a history of zero does not hold."""
        present, at_rest = (
            self._reversible.outputs(each, history[:0])["damage"]
            for each in (strain, np.zeros((len(strain), 1, 1)))
        )
        return present, np.maximum(history[0], at_rest)
