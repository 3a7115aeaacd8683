"""Series solutions of linear poroelasticity, for t > 0. Loads start at t = 0, and positive ones compress.

Positions and times broadcast against each other. Any consistent units will do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parporo.arrays import Floats

# Enough down to a dimensionless time, c t / length², of 1e-6.
TERMS = 2000


@dataclass(frozen=True)
class Rock:
    lame_lambda: float
    shear_modulus: float
    biot_coefficient: float
    storage: float
    mobility: float

    @classmethod
    def from_young(cls, young_modulus: float, poisson_ratio: float, *others: float) -> Rock:
        shear = young_modulus / (2 + 2 * poisson_ratio)
        return cls(2 * shear * poisson_ratio / (1 - 2 * poisson_ratio), shear, *others)

    @property
    def confined_modulus(self) -> float:
        return self.lame_lambda + 2 * self.shear_modulus

    @property
    def capacity(self) -> float:
        return self.storage + self.biot_coefficient**2 / self.confined_modulus

    @property
    def diffusivity(self) -> float:
        return self.mobility / self.capacity


class ClosedForm(NamedTuple):
    """`displacement` is along the one coordinate of the problem, or has a last axis for x and y."""

    pressure: Floats
    displacement: Floats


def terzaghi(
    layers: Sequence[tuple[float, Rock]], load: float, height: ArrayLike, time: ArrayLike
) -> ClosedForm:
    """A column of (thickness, rock) from its fixed, sealed base up to its drained, loaded top."""

    def climb(frequencies: Floats) -> list[tuple[Floats, Floats, Floats]]:
        """In each layer a mode is `amplitude * cos(phase + wavenumber * height in the layer)`."""
        phase, amplitude, waves = np.zeros(TERMS), np.ones(TERMS), []
        for (thickness, rock), (_, above) in zip(layers, [*layers[1:], layers[-1]], strict=True):
            waves.append((amplitude, phase, frequencies / np.sqrt(rock.diffusivity)))
            phase = phase + waves[-1][2] * thickness
            ratio = np.sqrt(rock.mobility * rock.capacity / (above.mobility * above.capacity))
            amplitude = amplitude * np.hypot(np.cos(phase), ratio * np.sin(phase))
            turns = np.pi * np.round(phase / np.pi)
            phase = turns + np.arctan2(ratio * np.sin(phase - turns), np.cos(phase - turns))
        return [*waves, (amplitude, phase, phase)]

    # The phase at the top rises with the frequency, so no root is skipped where they crowd.
    goals = (np.arange(TERMS) + 0.5) * np.pi
    delay = sum(thickness / np.sqrt(rock.diffusivity) for thickness, rock in layers)
    frequencies = _bisect(lambda f: climb(f)[-1][1] - goals, 0 * goals, (goals + len(layers) * np.pi) / delay)
    heights, times = _with_term_axis(height, time)
    base, compression, shape, swelling, moments, norms = 0.0, *np.zeros((5, 1))
    for (thickness, rock), (amplitude, phase, wavenumber) in zip(layers, climb(frequencies), strict=False):
        within, top = np.clip(heights - base, 0, thickness), phase + wavenumber * thickness
        swell = rock.biot_coefficient / rock.confined_modulus * amplitude / wavenumber
        shape = np.where(heights >= base, amplitude * np.cos(phase + wavenumber * within), shape)
        swelling = swelling + swell * (np.sin(phase + wavenumber * within) - np.sin(phase))
        compression = compression + within / rock.confined_modulus
        moments = moments + swell * (np.sin(top) - np.sin(phase))
        squares = thickness / 2 + (np.sin(2 * top) - np.sin(2 * phase)) / (4 * wavenumber)
        norms = norms + rock.capacity * amplitude**2 * squares
        base += thickness
    weights = load * moments / norms * np.exp(-(frequencies**2) * times)
    return ClosedForm((weights * shape).sum(-1), (weights * swelling).sum(-1) - load * compression[..., 0])


def mandel(
    rock: Rock, half_width: float, load: float, x: ArrayLike, y: ArrayLike, time: ArrayLike
) -> ClosedForm:
    """A slab between rigid plates that press with the mean stress `load`, from its centre."""
    lame, shear = rock.lame_lambda, rock.shear_modulus
    biot, confined = rock.biot_coefficient, rock.confined_modulus
    coupling = shear * biot**2 / (confined * (lame + shear) * rock.capacity)
    undrained = biot * load / (2 * (rock.storage * (lame + shear) + biot**2))
    roots = _one_root_a_turn(lambda b: coupling * np.sin(b) - (1 + coupling) * b * np.cos(b))
    across, up, times = _with_term_axis(x, y, time)
    sines, cosines, angles = np.sin(roots), np.cos(roots), roots * across / half_width
    weights = 2 * undrained * sines / (roots - sines * cosines)
    weights = weights * np.exp(-(roots**2) * rock.diffusivity * times / half_width**2)
    mean = (weights * (sines / roots - cosines)).sum(-1)
    strain = (biot * mean - load * confined / (2 * shear)) / (2 * (lame + shear))
    integral = (weights * (half_width * np.sin(angles) / roots - across * cosines)).sum(-1)
    moved = (biot * integral - lame * strain * across[..., 0]) / confined, strain * up[..., 0]
    return ClosedForm((weights * (np.cos(angles) - cosines)).sum(-1), np.stack(moved, axis=-1))


def cryer(rock: Rock, radius: float, load: float, distance: ArrayLike, time: ArrayLike) -> ClosedForm:
    """A ball drained and pressed on its surface, at a distance from its centre."""
    shear, biot, confined = rock.shear_modulus, rock.biot_coefficient, rock.confined_modulus
    bulk = rock.lame_lambda + 2 * shear / 3
    coupling = 4 * shear * biot**2 / (3 * bulk * confined * rock.capacity)

    def lobe(angle: Floats) -> Floats:
        return np.sin(angle) - angle * np.cos(angle)

    roots = _one_root_a_turn(lambda b: 3 * coupling * lobe(b) - (1 + coupling) * b**2 * np.sin(b))
    distances, times = _with_term_axis(distance, time)
    sines, angles = np.sin(roots), np.maximum(roots * distances / radius, 1e-4)
    weights = 2 * roots * lobe(roots) / (roots**2 + roots * sines * np.cos(roots) - 2 * sines**2)
    weights = weights * biot * load / (rock.storage * bulk + biot**2)
    weights = weights * np.exp(-(roots**2) * rock.diffusivity * times / radius**2)
    inner, whole = ((weights * (3 * lobe(a) / a**3 - sines / roots)).sum(-1) for a in (angles, roots))
    stretch = (biot * inner + (4 * shear * biot * whole / 3 - load * confined) / bulk) / (3 * confined)
    return ClosedForm(
        (weights * (np.sin(angles) / angles - sines / roots)).sum(-1), stretch * distances[..., 0]
    )


def barry_mercer(
    rock: Rock, well: tuple[float, float], x: ArrayLike, y: ArrayLike, time: float
) -> ClosedForm:
    """The unit square with a well of rate 2β sin(βt), β being the diffusivity. Needs α = 1 and no storage."""
    xs, ys = _with_term_axis(x, y)
    waves, angle = np.pi * np.arange(1, 401), rock.diffusivity * time
    decay = waves[:, None] ** 2 + waves**2
    source = 8 * np.outer(np.sin(waves * well[0]), np.sin(waves * well[1]))
    modes = source * (decay * np.sin(angle) - np.cos(angle) + np.exp(-decay * angle)) / (1 + decay**2)

    def total(along_x: Floats, coefficients: Floats, along_y: Floats) -> Floats:
        return ((along_x @ coefficients) * along_y).sum(-1)

    def green(along: Floats, across: Floats, start: float, level: float) -> Floats:
        low, high = np.minimum(across, level), np.maximum(across, level)
        profile = np.exp(waves * (low - high)) * np.expm1(-2 * waves * low) * np.expm1(2 * waves * (high - 1))
        terms = np.sin(waves * along) * np.sin(waves * start) * profile / (-waves * np.expm1(-2 * waves))
        return terms.sum(-1)

    # The double sum is slow, so its singular part, Laplace's Green function, is summed along one axis.
    beside = (abs(xs - well[0]) > abs(ys - well[1]))[..., 0]
    singular = np.where(beside, green(ys, xs, *well[::-1]), green(xs, ys, *well))
    sin_x, sin_y = np.sin(waves * xs), np.sin(waves * ys)
    pressure = 2 * np.sin(angle) * singular + total(sin_x, modes - source * np.sin(angle) / decay, sin_y)
    slopes = (waves * np.cos(waves * xs), sin_y), (sin_x, waves * np.cos(waves * ys))
    moved = [-total(along_x, modes / decay, along_y) for along_x, along_y in slopes]
    return ClosedForm(rock.confined_modulus * pressure, np.stack(moved, axis=-1))


def _with_term_axis(*arrays: ArrayLike) -> list[Floats]:
    return [array[..., None].astype(float) for array in np.broadcast_arrays(*arrays)]


def _one_root_a_turn(function: Callable[[Floats], Floats]) -> Floats:
    ends = np.pi * np.arange(TERMS + 1)
    return _bisect(function, ends[:-1], ends[1:])


def _bisect(function: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    sign = np.sign(function(high))
    for _ in range(60):
        middle = (low + high) / 2
        past = np.sign(function(middle)) == sign
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high
