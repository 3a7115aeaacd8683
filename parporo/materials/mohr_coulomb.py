"""Mohr-Coulomb's pyramid with a tension cut-off, returned to in the space of the principal stresses.

Principal values are (3, points), from the largest down. Each return gives them with their derivatives
with respect to the trial ones, (3, 3, points).
"""

from __future__ import annotations

import numpy as np

from parporo.arrays import Booleans, Floats
from parporo.materials.plastic import Returned, SampledReturn, Values, apex_of, sine_of
from parporo.materials.tensors import PrincipalAxes, contract

# Principal values closer than this part of the largest are equal, and their quotient takes its limit.
EQUAL_VALUES = 1e-9
# On a plane nothing is averaged, and on an edge the two values that meet there.
_AVERAGES = np.stack(
    [np.eye(3), [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]], [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]], axis=-1
)


class MohrCoulomb(SampledReturn):
    """Its values are the moduli, `cohesion`, the tangents `friction` and `dilation`, and maybe `tension`."""

    strength_key = "cohesion"

    def _may_yield(self, mean: Floats, radius: Floats, equivalent: Floats) -> Booleans:
        # The widest circular cones inside the pyramid and the cut-off.
        sine = sine_of(self.values["friction"])
        near = np.sqrt(1 + sine**2 / 3) * radius + sine * mean > _strength(self.values) / 2
        if "tension" in self.values:
            near |= mean + 2 / 3**0.5 * radius > self.values["tension"]
        return np.asarray(near)

    def _return(self, trial: Floats, equivalent: Floats, values: Values) -> Returned:
        axes, points = PrincipalAxes.of(trial), np.arange(trial.shape[1])
        ranks, ordered = axes.ranks(), np.empty_like(axes.values)
        ordered[ranks, points] = axes.values
        ordered, derivatives = principal_return(ordered, values)
        principal, dyads = ordered[ranks, points], np.array([axes.dyad(axis, axis) for axis in range(3)])

        def slopes() -> Floats:
            own, shear = derivatives[ranks[:, None], ranks, points], values["shear"]
            moduli = 2 * shear * own + (values["bulk"] - 2 * shear / 3) * own.sum(axis=1, keepdims=True)
            left, right = [*dyads], [*np.einsum("ijp,jcp->icp", moduli, dyads)]
            least = EQUAL_VALUES * abs(axes.values).max(axis=0)
            for i, j in axes.pairs:
                gap = axes.values[i] - axes.values[j]
                share = np.where(abs(gap) > least, (principal[i] - principal[j]) / gap, own[i, i] - own[i, j])
                left.append(axes.dyad(i, j))
                right.append(2 * shear * share * left[-1])
            return np.asarray(np.einsum("kip,kjp->ijp", left, right))

        return contract(principal[:, None], dyads), slopes


def principal_return(trial: Floats, values: Values) -> tuple[Floats, Floats]:
    """The return is unique, so it is to the pyramid alone, or else to the cut-off alone, or else to both."""
    stress, derivatives = _to_pyramid(trial, values)
    if "tension" in values and (beyond := np.flatnonzero(stress[0] > values["tension"])).size:
        theirs = {name: value if value.size == 1 else value[beyond] for name, value in values.items()}
        stress[:, beyond], derivatives[..., beyond] = _to_cut_off(trial[:, beyond], theirs)
    return stress, derivatives


def _strength(values: Values) -> Floats:
    return np.asarray(2 * values["cohesion"] / np.hypot(1, values["friction"]))


def _gradient(sine: Floats) -> Floats:
    return np.array([1 + sine, np.zeros_like(sine), sine - 1])


def _to_pyramid(trial: Floats, values: Values) -> tuple[Floats, Floats]:
    shear, dilation, strength = values["shear"], sine_of(values["dilation"]), _strength(values)
    normal = _gradient(sine_of(values["friction"]))
    relief = 2 * shear * _gradient(dilation) + 2 * dilation * (values["bulk"] - 2 * shear / 3)
    multiplier = (contract(normal, trial) - strength) / contract(normal, relief)
    # The multipliers at which the middle value meets the largest and the smallest.
    upper, lower = (trial[0] - trial[1]) / (1 + dilation), (trial[1] - trial[2]) / (1 - dilation)
    on_edge = 2 * shear * multiplier > np.minimum(upper, lower)
    average = _AVERAGES.take(np.where(on_edge, 1 + (lower < upper), 0), axis=2)
    trial, normal, relief = (contract(average, part[:, None]) for part in (trial, normal, relief))
    relief *= (multiplier > 0) / contract(normal, relief)
    stress = trial - relief * (contract(normal, trial) - strength)
    past_apex = stress[0] < stress[2]
    derivatives = (average - relief[:, None] * normal) * ~past_apex
    return np.where(past_apex, apex_of(values), stress), derivatives


def _to_cut_off(trial: Floats, values: Values) -> tuple[Floats, Floats]:
    """For stresses whose return ends with the largest value at the tensile strength."""
    bulk, shear, sine = values["bulk"], values["shear"], sine_of(values["friction"])
    poisson = (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear)
    top = values["tension"]
    # The pyramid's least value beside that largest one.
    bottom = ((1 + sine) * top - _strength(values)) / (1 - sine)
    stress, derivatives = np.empty_like(trial), np.zeros((3, *trial.shape))
    # Flow along the first axis relieves the others, and then flow along the second relieves the third.
    middle, least = trial[1:] - poisson / (1 - poisson) * (trial[0] - top)
    twice = middle > top
    least -= poisson * np.maximum(middle - top, 0)
    sheared = least < bottom
    middle = np.where(sheared, trial[1] + poisson * (top - trial[0] + bottom - trial[2]), middle)
    stress[0], stress[1], stress[2] = top, np.clip(middle, bottom, top), np.clip(least, bottom, top)
    lateral = np.where(sheared | twice, poisson, poisson / (1 - poisson))
    derivatives[1:, 0], derivatives[1, 1], derivatives[2, 2] = -lateral, 1.0, 1.0
    derivatives[1, 2], derivatives[2, 1] = -poisson * sheared, -poisson * twice
    derivatives[1:] *= (stress[1:] == [middle, least])[:, None]
    return stress, derivatives
