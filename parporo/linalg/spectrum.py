"""The top of a smoother's spectrum, which Chebyshev's polynomials must cover."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

STEPS = 14


def largest_eigenvalue(matrix: PETSc.Mat, inverse: PETSc.Mat) -> float:
    """Of `inverse` times `matrix`, from below, by Lanczos's method in the energy norm. Collective.

    It starts from a random solution. PETSc's estimate starts from a random load, under which a few
    nearly free motions drown all the others.
    """
    vector, image = matrix.createVecs()
    previous, following = vector.duplicate(), vector.duplicate()
    vector.array[:] = np.random.default_rng(matrix.comm.rank).normal(size=vector.getLocalSize())
    previous.zeroEntries()
    diagonal, norms = [], []
    for _ in range(STEPS):
        matrix.mult(vector, image)
        square = vector.dot(image)
        if not 1e-12 < square < np.inf:
            break
        norms.append(np.sqrt(square))
        vector.scale(1 / norms[-1])
        image.scale(1 / norms[-1])
        inverse.mult(image, following)
        diagonal.append(following.dot(image))
        following.maxpy([-diagonal[-1], -norms[-1]], [vector, previous])
        previous, vector, following = vector, following, previous
    for item in (vector, image, previous, following):
        item.destroy()
    # A matrix that is not finite or definite will fail the solve whatever the bound.
    if not diagonal or not np.isfinite(diagonal).all():
        return 1.0
    return float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(norms[1:], -1))[-1])
