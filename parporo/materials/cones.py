"""Von Mises' cylinder and Drucker-Prager's cone, whose returns keep the direction of the deviator."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.materials.plastic import Returned, SampledReturn, Values, apex_of, sine_of
from parporo.materials.tensors import add_spherical, hooke_matrix, identity, norm_of, split

# Drucker-Prager's m is 1/√(a + b·sin + c·sin²), with these a, b and c.
FITS = {"plane-strain": (9.0, 0.0, 3.0), "compression": (6.75, -4.5, 0.75), "extension": (6.75, 4.5, 0.75)}
FIT_NAMES = ("fit_constant", "fit_linear", "fit_square")


class _Cone(NamedTuple):
    """√J₂ + slope·mean ≤ strength and mean ≤ cap. The potential has `dilation` for the slope.

    hardening: what the strength gains for a unit of the multiplier.
    """

    strength: Floats
    slope: Floats | float = 0.0
    dilation: Floats | float = 0.0
    cap: Floats | float = np.inf
    hardening: Floats | float = 0.0


class _SampledCone(SampledReturn):
    @abstractmethod
    def _cone(self, values: Values, equivalent: Floats) -> _Cone: ...

    def _may_yield(self, mean: Floats, radius: Floats, equivalent: Floats) -> Booleans:
        cone = self._cone(self.values, equivalent)
        return np.asarray((radius + cone.slope * mean > cone.strength) | (mean > cone.cap))

    def _return(self, trial: Floats, equivalent: Floats, values: Values) -> Returned:
        cone, bulk, shear = self._cone(values, equivalent), values["bulk"], values["shear"]
        trial_mean, deviator = split(trial)
        trial_radius = norm_of(deviator) / 2**0.5
        stiffness = shear + bulk * cone.slope * cone.dilation + cone.hardening
        multiplier = np.maximum(trial_radius + cone.slope * trial_mean - cone.strength, 0) / stiffness
        mean = trial_mean - bulk * cone.dilation * multiplier
        capped = mean > cone.cap
        mean = np.minimum(mean, cone.cap)
        # From the surface's equation, and not as the difference of two numbers that may be huge.
        widest = np.maximum(cone.strength + cone.hardening * multiplier - cone.slope * mean, 0)
        within = (trial_radius <= widest) & (widest > 0)
        inverse = np.where(trial_radius > 0, 1 / trial_radius, 0.0)
        share = np.where(within, 1.0, widest * inverse)

        def slopes() -> Floats:
            unit, normal = identity(self.size)[:, None], deviator * inverse
            # The gradients, with respect to the strain, of the multiplier, the mean and the radius.
            of_multiplier = (shear * normal + bulk * cone.slope * unit) / stiffness
            of_mean = ~capped * bulk * (unit - cone.dilation * of_multiplier)
            of_radius = np.where(capped, within * shear * normal, shear * (normal - of_multiplier))
            tangent = hooke_matrix(self.size, np.zeros(1), share * shear)
            tangent += normal[:, None] * (of_radius - share * shear * normal)
            return add_spherical(tangent, of_mean)

        return add_spherical(share * deviator, mean), slopes


class VonMises(_SampledCone):
    """Its values are the moduli, `yield_stress` and `hardening`."""

    strength_key = "yield_stress"

    def least_stiffness(self) -> Floats:
        return self.values["hardening"] / (3 * self.values["shear"] + self.values["hardening"])

    def _cone(self, values: Values, equivalent: Floats) -> _Cone:
        hardening = values["hardening"]
        return _Cone((values["yield_stress"] + hardening * equivalent) / 3**0.5, hardening=hardening / 3)


class DruckerPrager(_SampledCone):
    """Its values are those of `MohrCoulomb`, and the three of `FIT_NAMES`."""

    strength_key = "cohesion"

    def _cone(self, values: Values, equivalent: Floats) -> _Cone:
        constant, linear, square = (values[name] for name in FIT_NAMES)
        friction, dilation = sine_of(values["friction"]), sine_of(values["dilation"])
        fit, flow_fit = (3 / np.sqrt(constant + (linear + square * s) * s) for s in (friction, dilation))
        strength = fit * values["cohesion"] / np.hypot(1, values["friction"])
        cap = np.minimum(apex_of(values), values.get("tension", np.inf))
        return _Cone(strength, fit * friction, flow_fit * dilation, cap)
