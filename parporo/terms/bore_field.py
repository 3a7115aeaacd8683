"""The exact pressure around a well in uniform rock, with its images in the walls nearby. No MPI."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parporo.arrays import Floats

# Images that are left out only add a smooth flux on the walls, which the calibration is given.
MOST_IMAGES = 150
# Two reflections that agree to so many decimals, in units of the reach, are the same.
DECIMALS = 6


class Mirror(NamedTuple):
    """The plane `normal · x = offset`, with the rock below it. `sign` is 1 if sealed, and -1 if drained."""

    normal: Floats
    offset: float
    sign: float


def nearest_on(segments: Floats, points: Floats) -> tuple[Floats, Floats]:
    """For (segments, 2, dimension) and (points, dimension): distances, and places along them end to end."""
    distances, places, before = np.full(len(points), np.inf), np.zeros(len(points)), 0.0
    for start, end in segments:
        length = float(np.linalg.norm(end - start))
        direction = (end - start) / (length or 1.0)
        along = ((points - start) @ direction).clip(0.0, length)
        apart = np.linalg.norm(points - start - along[:, None] * direction, axis=1)
        places, distances = np.where(apart < distances, before + along, places), np.minimum(apart, distances)
        before += length
    return distances, places


class BoreField:
    """In coordinates in which the mobility is the identity.

    segments: (segments, 2, 3), or in the plane (1, 2, 2) with both ends alike.
    strengths, radii: (segments,), the rate of a unit length, and the bore's radius.
    reach: how far from the well images are kept.
    """

    def __init__(
        self, segments: Floats, strengths: Floats, radii: Floats, mirrors: Sequence[Mirror], reach: float
    ) -> None:
        self._strengths, self._radii = strengths, radii
        dimension = segments.shape[2]
        # A frame tells images apart even where they coincide, as those of a leg that lies in a wall do.
        frame = segments[0, 0] + reach * np.eye(dimension + 1, dimension)
        self._images: list[tuple[Floats, float]] = [(segments, 1.0)]
        frames = [frame]
        for (image, sign), frame in zip(self._images, frames, strict=True):  # Both grow meanwhile.
            for normal, offset, parity in mirrors:
                heights = image @ normal - offset
                # Only outwards, so that no image falls in the rock.
                if len(frames) == MOST_IMAGES or heights.mean() > radii.max():
                    continue
                moved = frame - 2 * (frame @ normal - offset)[:, None] * normal
                reflected: Floats = image - 2 * heights[..., None] * normal
                new = abs(np.array(frames) - moved).max(axis=(1, 2)).min() > reach * 10.0**-DECIMALS
                if new and nearest_on(segments, reflected.reshape(-1, dimension))[0].min() < reach:
                    frames.append(moved)
                    self._images.append((reflected, sign * parity))

    def __call__(self, points: Floats, blur: Floats | float = 0.0) -> Floats:
        """At (..., dimension), with `blur` added to the radii. On the well's line, that at its wall."""
        total = np.zeros(points.shape[:-1])
        for image, sign in self._images:
            for (start, end), strength, radius in zip(image, self._strengths, self._radii, strict=True):
                offsets = points - start
                squares = np.einsum("...i,...i", offsets, offsets)
                if len(start) == 2:
                    total -= sign * strength * np.log(squares + (radius + blur) ** 2)
                    continue
                length = np.linalg.norm(end - start)
                along = offsets @ (end - start) / length
                across = np.sqrt(np.maximum(squares - along**2, 0.0) + (radius + blur) ** 2)
                total += (
                    sign * strength * (np.arcsinh((length - along) / across) + np.arcsinh(along / across))
                )
        return total / (4 * np.pi)
