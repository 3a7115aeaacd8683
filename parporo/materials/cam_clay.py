"""Modified Cam-Clay. Its history ends with the preconsolidation Pc and the initial P, both in Pa.

Here P, the pressure, and compaction are positive in compression.
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.materials.plastic import (
    NEARLY_INSIDE,
    ON_SURFACE,
    STAND_IN_PRESSURE,
    SampledPlastic,
    Values,
    chosen,
    flat,
)
from parporo.materials.tensors import add_spherical, contract, hooke_matrix, identity, split

# Bisection alone would reach round-off in half as many.
MOST_ITERATIONS = 110
# Of the logarithm of the surface's size: the aim, and the most that round-off may leave after a huge strain.
SOLVED, ACCEPTED = 1e-14, 1e-8
# Beyond this (q/MP)², the stored stress would lose P in the round-off of its deviator.
MOST_OBLIQUE = 1e12
# Below this, two terms of a series round less than the closed form.
SMALL_EXPONENT = 1e-3


class CamClay(SampledPlastic):
    """Its values are `slope` M, `swelling` v/κ, `hardening` v/(λ - κ), `shear` or else `shear_ratio` G/K,
    and `preconsolidation` or else `overconsolidation_ratio`.
    """

    fields = (*SampledPlastic.fields, "preconsolidation")
    added_variables, needs_stress = 2, True

    def outputs(self, strain: Floats, history: Floats) -> dict[str, Floats]:
        return super().outputs(strain, history) | {"preconsolidation": history[-2]}

    def first_size(self) -> Floats:
        """Whichever of the preconsolidation and the overconsolidation ratio is given."""
        return self.values[
            "preconsolidation" if "preconsolidation" in self.values else "overconsolidation_ratio"
        ]

    def start(self, stress: Floats) -> Floats:
        history = np.zeros((3 * self.size + 3, *self._extent(stress)))
        history[: self.size] = stress
        mean, deviator = split(history[: self.size])
        complaint = "is not compressive on average, and Cam-Clay has no stiffness without compression"
        self._require(mean < 0, stress, "law", complaint)
        least = -mean - 1.5 * contract(deviator, deviator) / (self.values["slope"] ** 2 * mean)
        given = self.values.get("preconsolidation", least * self.values.get("overconsolidation_ratio", 1.0))
        good = least <= given * (1 + NEARLY_INSIDE)
        if not good.all():
            complaint = f"lies outside the yield surface; it needs at least {least[~good][0]:.6g} Pa there"
            self._require(good, stress, "preconsolidation", complaint)
        history[-2], history[-1] = np.maximum(given, least), -mean
        return history

    def reference_tangent(self, components: int, history: Floats) -> Floats:
        return hooke_matrix(self.size, *self._first_moduli(history))[:components, :components]

    def respond(self, strain: Floats, history: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            increment = self._increment(strain, history)
            trial, at, end = self._solve(increment, history)
            stress = trial.stress()
            flat(stress)[:, at] = end.stress()
            if not history[-1].all():
                elastic = contract(self.reference_tangent(self.size, history), increment[:, None])
                np.copyto(stress, history[: self.size] + elastic, where=history[-1] == 0)
            after = self._advanced(history, stress, strain, at, end.flow())
            # Equal to the hardening rule's, but it leaves the stress on the surface to round-off.
            flat(after)[-2, at] = end.pressure * (1 + end.obliquity)
        return stress, after

    def tangent(self, strain: Floats, history: Floats) -> Floats:
        with np.errstate(all="ignore"):
            trial, at, end = self._solve(self._increment(strain, history), history)
            tangent = trial.tangent(yielding=False)
            tangent.reshape(self.size, self.size, -1)[..., at] = end.tangent(yielding=True)
        if not history[-1].all():
            np.copyto(tangent, self.reference_tangent(self.size, history), where=history[-1] == 0)
        return tangent[: len(strain), : len(strain)]

    def _first_moduli(self, history: Floats) -> tuple[Floats, Floats]:
        bulk = self.values["swelling"] * np.where(history[-1] > 0, history[-1], STAND_IN_PRESSURE)
        return bulk, self.values["shear"] if "shear" in self.values else self.values["shear_ratio"] * bulk

    def _solve(self, increment: Floats, history: Floats) -> tuple[_ClayStep, Integers, _ClayStep]:
        """The elastic trial, the points that yield, and their end of the step."""
        mean, deviator = split(np.broadcast_to(history[: self.size], increment.shape))
        swelling, distortion = split(increment)
        given = {"pressure": -mean, "preconsolidation": history[-2], "compaction": -3 * swelling}
        trial = _ClayStep({**self.values, **given}, deviator, distortion, np.zeros(1))
        at = np.flatnonzero(~(trial.excess <= ON_SURFACE) & (history[-1] > 0))
        values = chosen(trial.values, at, mean.shape)
        deviator, distortion = flat(deviator).take(at, axis=1), flat(distortion).take(at, axis=1)
        return trial, at, _ClayStep(values, deviator, distortion, _progress(values, deviator, distortion))


class _ClayStep:
    """Backward Euler's step as a function of one unknown, its `progress`.

    That is the plastic compaction over the one that would bring the critical state, 2P = Pc. At 0 the step
    is the elastic trial, and at 1 it has no deviator and lies inside the surface, so a root is between them.

    values: the law's, with the `pressure` and `preconsolidation` before the step, and its `compaction`.
    deviator: that of the stress before the step. distortion: that of the step's strain.
    obliquity: (q/MP)². excess: the logarithm of the size of the ellipse through the stress, over Pc.
    """

    def __init__(self, values: Values, deviator: Floats, distortion: Floats, progress: Floats) -> None:
        self.values, self._distortion, self._progress = values, distortion, progress
        swelling, hardening, before = values["swelling"], values["hardening"], values["pressure"]
        # ln(2P/Pc) of the trial, and what is left of it.
        self._wetness = np.log(2 * before / values["preconsolidation"]) + swelling * values["compaction"]
        self._left = (1 - progress) * self._wetness
        self._plastic = progress * self._wetness / (swelling + hardening)
        self._exponent = swelling * (values["compaction"] - self._plastic)
        self.pressure = before * np.exp(self._exponent)
        if "shear" in values:
            self._shear = values["shear"]
        else:
            self._shear = values["shear_ratio"] * swelling * before * _secant(self._exponent)
        self._unrelaxed = deviator + 2 * self._shear * distortion
        # 6G times the plastic multiplier is this times progress / (1 - progress).
        self._relaxation, self._share = np.zeros(1), np.ones(1)
        if progress.ndim == self.pressure.ndim:  # The trial of all points has no use for them.
            resistance = (swelling + hardening) * values["slope"] ** 2 * self.pressure * _secant(-self._left)
            self._relaxation = 3 * self._shear / resistance
            self._share = (1 - progress) / (1 - progress + progress * self._relaxation)
        self._weight = 1.5 / (values["slope"] * self.pressure) ** 2
        self._square = contract(self._unrelaxed, self._unrelaxed)
        self.obliquity = self._weight * self._share**2 * self._square
        self.excess = np.log1p(self.obliquity) + self._left - np.log(2)

    def stress(self) -> Floats:
        return add_spherical(self._share * self._unrelaxed, -self.pressure)

    def flow(self) -> Floats:
        return add_spherical((1 - self._share) / (2 * self._shear) * self._unrelaxed, -self._plastic / 3)

    def rates(self, progress: float, compaction: float) -> tuple[Floats, Floats, Floats, Floats]:
        """The rates of `excess`, ln P, ln G and the deviator's share, for these rates of the two."""
        swelling, hardening, done = self.values["swelling"], self.values["hardening"], self._progress
        plastic = (self._wetness * progress + done * swelling * compaction) / (swelling + hardening)
        exponent = swelling * (compaction - plastic)
        left = (1 - done) * swelling * compaction - self._wetness * progress
        shear = np.zeros(1) if "shear" in self.values else _secant_rate(self._exponent) * exponent
        relaxation = shear - exponent + _secant_rate(-self._left) * left
        share = -self._relaxation * (progress + done * (1 - done) * relaxation)
        share /= (1 - done + done * self._relaxation) ** 2
        square = 4 * self._shear * shear * contract(self._unrelaxed, self._distortion)
        obliquity = self._weight * self._share * (2 * share * self._square + self._share * square)
        excess = (obliquity - 2 * self.obliquity * exponent) / (1 + self.obliquity) + left
        return excess, exponent, shear, share

    def tangent(self, yielding: bool) -> Floats:
        size, secant = len(self._unrelaxed), self._share * self._shear
        unit = identity(size).reshape(size, *(1,) * self.pressure.ndim)

        def changes(progress: float, compaction: float) -> tuple[Floats, Floats]:
            excess, exponent, shear, share = self.rates(progress, compaction)
            deviator = share * self._unrelaxed + 2 * secant * shear * self._distortion
            return excess, add_spherical(deviator, -self.pressure * exponent)

        tangent = hooke_matrix(size, np.zeros_like(self.pressure), secant)
        excess, stress = changes(0.0, 1.0)
        add_spherical(tangent.swapaxes(0, 1), -stress)
        if yielding:
            gradient = 4 * secant * self._share * self._weight / (1 + self.obliquity) * self._unrelaxed
            slope, stress = changes(1.0, 0.0)
            tangent -= stress[:, None] * ((gradient - excess * unit) / slope)
        return tangent


def _progress(values: Values, deviator: Floats, distortion: Floats) -> Floats:
    """The root of `excess`, by Newton's method inside a bracket. NaN where there is none to be had."""
    found, pending = np.full(deviator.shape[1], np.nan), np.arange(deviator.shape[1])
    guess, low, high = np.zeros(len(found)), np.zeros(len(found)), np.ones(len(found))
    earlier = last = np.full(len(found), np.inf)
    for _ in range(MOST_ITERATIONS):
        if not len(pending):
            break
        step = _ClayStep(values, deviator, distortion, guess)
        # Overflow happens on the side of the trial.
        inside = step.excess < 0
        low, high = np.where(inside, low, guess), np.where(inside, guess, high)
        following = guess - step.excess / step.rates(1.0, 0.0)[0]
        rounded = np.minimum(abs(following - guess), high - low) <= 4 * np.spacing(guess)
        done = (abs(step.excess) <= SOLVED) | rounded
        good = done & (abs(step.excess) <= ACCEPTED) & (step.obliquity < MOST_OBLIQUE)
        found[pending[good]] = guess[good]
        # Newton's step must stay in the bracket, and be half as long as the one before the last.
        trusted = (low < following) & (following < high) & (abs(following - guess) < earlier / 2)
        following = np.where(trusted, following, (low + high) / 2)
        earlier, last = last[~done], abs(following - guess)[~done]
        pending, guess, low, high = pending[~done], following[~done], low[~done], high[~done]
        deviator, distortion = deviator[:, ~done], distortion[:, ~done]
        values = {name: value if value.size == 1 else value[~done] for name, value in values.items()}
    return found


def _secant(exponent: Floats) -> Floats:
    """(exp(x) - 1) / x."""
    return np.where(exponent == 0, 1.0, np.expm1(exponent) / exponent)


def _secant_rate(exponent: Floats) -> Floats:
    """The derivative of the logarithm of `_secant`."""
    return np.where(
        abs(exponent) < SMALL_EXPONENT, 0.5 + exponent / 12, -1 / np.expm1(-exponent) - 1 / exponent
    )
