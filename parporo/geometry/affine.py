"""`CellShapes` of simplices, from the reference's and a few numbers a cell. Nothing is integrated.

The large arrays are formed when they are asked for, and kept for one batch at a time.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from parporo.arrays import Floats, Integers
from parporo.geometry.basis import Basis
from parporo.geometry.cells import CellShapes, Facets
from parporo.geometry.factors import Diagonal, Product
from parporo.geometry.grouping import PlanarGroup
from parporo.geometry.products import inverse_factor, multiply, pick, times_transpose
from parporo.geometry.reference import ReferenceSimplex, orthonormal_rows, reference_simplex
from parporo.geometry.weight import UNIT


class TurnedBasis(Basis):
    """With y = inverses @ (x - centres), the modes are `low` and `top` times the reference's, over `roots`.

    jacobians, inverses: (shapes, dimension, dimension). roots: (shapes, 1, 1), of the measures.
    low, top: orthogonal, for the modes of P^k and for those of degree k+1.
    """

    reference: ReferenceSimplex
    jacobians: Floats
    inverses: Floats
    roots: Floats
    low: Floats
    top: Floats

    def __init__(self, reference: ReferenceSimplex, **arrays: Floats) -> None:
        vars(self).update(arrays, reference=reference, degree=reference.degree, _arrays=arrays)

    def take(self, rows: Integers) -> TurnedBasis:
        arrays = vars(self)["_arrays"]
        return TurnedBasis(self.reference, **{name: pick(array, rows) for name, array in arrays.items()})

    def __call__(self, points: Floats, degree: int | None = None) -> Floats:
        values = self.reference.basis(self.inverses @ (points - self.centres[..., None]), degree)
        modes, low = values.shape[1], self.low.shape[1]
        turn = self.low[:, :modes, :modes] if modes <= low else self.turn[:]
        return (turn / self.roots) @ values

    @property
    def coefficients(self) -> Floats:
        of_monomials = self.reference.substitute((self.whitening @ self.jacobians).swapaxes(1, 2))
        return multiply(self.turn[:] / self.roots, self.reference.basis.coefficients) @ of_monomials

    @property
    def turn(self) -> Diagonal:
        return Diagonal(self.low, self.top)

    def derivatives(self, top: bool = True) -> Floats:
        """Without `top`, only those of the modes of P^k."""
        turn = self.turn[:] if top else self.low
        table = self.reference.derivatives[0, :, : turn.shape[1]]
        slopes = multiply(self.inverses.swapaxes(1, 2), table.reshape(1, len(table), -1))
        slopes = slopes.reshape(len(turn), -1, table.shape[2]) @ self.low.swapaxes(1, 2)
        return turn[:, None] @ slopes.reshape(-1, *table.shape)


class _Latest:
    """A property that only its last reader keeps, so a loop over a batch's parts forms it once."""

    def __init__(self, function: Callable[[Any], Floats]) -> None:
        self._function, self._name = function, function.__name__
        self._holder: Callable[[], Any] = lambda: None

    def __get__(self, shapes: Any, _: Any = None) -> Any:
        if shapes is None:
            return self
        if (last := self._holder()) is not None:
            vars(last).pop(self._name, None)
        array = vars(shapes)[self._name] = self._function(shapes)
        self._holder = weakref.ref(shapes)
        return array


class SimplexShapes(CellShapes):
    """face_turns: for each face, (shapes, face modes, face modes), its modes from the reference's.

    They are times the root of the face's measure over the cell's.
    """

    basis: TurnedBasis
    face_turns: list[Floats]

    def __init__(self, points: Floats, group: PlanarGroup, degree: int) -> None:
        vertices = points[group.vertices] - points[group.vertices[:, :1]]
        count, faces, dimension = vertices.shape
        reference = reference_simplex(dimension, degree + 1)
        basis = _basis(reference, vertices)
        # The slope of a barycentric coordinate is one over its vertex's height.
        slopes = reference.to_jacobian @ basis.inverses
        steepness = _lengths(slopes)[..., None]
        corners = vertices[np.arange(count)[:, None, None], group.slots]
        tangents = _tangents(corners[:, :, 1:] - corners[:, :, :1])
        in_face = vertices[:, reference.others]
        axes = tangents @ (in_face.swapaxes(2, 3) @ reference.face.to_jacobian)
        rotations = orthonormal_rows(orthonormal_rows(axes.reshape(-1, dimension - 1, dimension - 1)))
        turns = Diagonal(*reference.face.turn(rotations))[:]
        turns = turns.reshape(count, faces, *turns.shape[1:]) * np.sqrt(dimension * steepness)[..., None]
        vars(self).update(
            weight=UNIT,
            basis=basis,
            weights=basis.roots[:, 0] ** 2 * reference.rule[1],
            normals=-slopes / steepness,
            tangents=tangents,
            face_diameters=_lengths(in_face - np.roll(in_face, 1, axis=2)).max(axis=2),
            face_turns=[turns[:, face].copy() for face in range(faces)],
        )

    @property
    def modes(self) -> int:
        return int(self.basis.low.shape[1])

    @property
    def face_modes(self) -> int:
        return int(self.face_turns[0].shape[1])

    @_Latest
    def points(self) -> Floats:
        basis = self.basis
        offsets = basis.jacobians.reshape(-1, basis.centres.shape[1]) @ basis.reference.rule[0]
        return offsets.reshape(*basis.centres.shape, -1) + basis.centres[..., None]

    @_Latest
    def corner_fit(self) -> Floats:
        basis, linear = self.basis, len(self.face_turns) - 1
        turns = np.stack([turn[:, :linear, :linear] for turn in self.face_turns], axis=1)
        return turns @ basis.reference.corner_fit * basis.roots[..., None]

    def values(self) -> Any:
        return Product(self.basis.low / self.basis.roots, self.basis.reference.values)

    def factored_traces(self, modes: int | None = None) -> Product:
        """(shapes, modes, faces * face modes), of all modes unless only those of P^k are asked for."""
        on_faces = Diagonal(*self.face_turns).transposed()
        turn = self.basis.low if modes else self.basis.turn
        return Product(turn, self.basis.reference.traces[:, :modes], on_faces)

    @_Latest
    def traces(self) -> Floats:
        return self.factored_traces()[:].reshape(len(self.normals), -1, len(self.face_turns), self.face_modes)

    @_Latest
    def low_traces(self) -> Floats:
        """As `Facets.traces`."""
        traces = self.factored_traces(self.modes)[:]
        return traces.reshape(len(traces), self.modes, -1, self.face_modes).swapaxes(1, 2)

    @property
    def facets(self) -> Facets:
        return _SimplexFacets(self)

    @_Latest
    def derivatives(self) -> Floats:
        return self.basis.derivatives()

    @property
    def low_derivatives(self) -> Floats:
        return self.basis.derivatives(top=False)

    def normal_traces(self, rows: Integers, counts: Sequence[int]) -> Floats:
        basis, faces = self.basis.take(rows), len(self.face_turns)
        directions, cells = pick(self.normals, rows) @ basis.inverses.swapaxes(1, 2), len(basis.low)
        traces = np.empty((cells, basis.reference.traces.shape[1], faces, sum(counts)))
        for face, turn in enumerate(self.face_turns):
            powers, turn, start = np.ones((cells, 1)), pick(turn, rows).swapaxes(1, 2).copy(), 0
            for order, count in enumerate(counts):
                own = (powers @ _trace_tables(basis.reference, order, count)[face]).reshape(cells, -1, count)
                np.matmul(own, turn[:, :count, :count], out=traces[:, :, face, start : start + count])
                powers = (powers[..., None] * directions[:, face, None]).reshape(cells, -1)
                start += count
        flat, result = traces.reshape(*traces.shape[:2], -1), np.empty_like(traces)
        for turn, span in ((basis.low, slice(self.modes)), (basis.top, slice(self.modes, None))):
            np.matmul(turn, flat[:, span], out=result.reshape(flat.shape)[:, span])
        return result

    @property
    def vertex_values(self) -> Floats:
        basis, linear = self.basis, len(self.face_turns)
        values = basis.reference.basis(basis.reference.vertices.T[None], 1)
        return basis.low[:, :linear, :linear] @ values / basis.roots

    @cached_property
    def hourglass(self) -> Floats:
        faces = len(self.face_turns)
        return np.broadcast_to(0.0, (len(self.normals), faces, faces))


class _SimplexFacets(Facets):
    _shapes: SimplexShapes

    def __init__(self, shapes: SimplexShapes) -> None:
        sizes = {"thickness": shapes.thickness, "diameters": shapes.face_diameters}
        vars(self).update(sizes, _shapes=shapes, normals=shapes.normals, present=shapes.thickness > 0)

    @property
    def traces(self) -> Floats:  # type: ignore[override]
        return self._shapes.low_traces


@cache
def _trace_tables(reference: ReferenceSimplex, order: int, count: int) -> Floats:
    """(faces, sequences of `order` axes, modes * the first `count` face modes)."""
    traces = reference.derivative_traces(order)
    by_face = traces.reshape(*traces.shape[:2], reference.dimension + 1, -1)[..., :count]
    return np.moveaxis(by_face, 2, 0).reshape(reference.dimension + 1, len(traces), -1)


def _basis(reference: ReferenceSimplex, vertices: Floats) -> TurnedBasis:
    jacobians = vertices.swapaxes(1, 2) @ reference.to_jacobian
    whitening = inverse_factor(times_transpose(jacobians))
    # The inertia has the square of the Jacobian's condition number, so a second pass mends the first.
    rotations = whitening @ jacobians
    again = inverse_factor(times_transpose(rotations))
    whitening, rotations = again @ whitening, again @ rotations
    low, top = reference.turn(rotations)
    measures = reference.measure / np.diagonal(whitening, axis1=1, axis2=2).prod(axis=1)
    return TurnedBasis(
        reference,
        centres=vertices.mean(axis=1),
        whitening=whitening,
        jacobians=jacobians,
        inverses=rotations.swapaxes(1, 2) @ whitening,
        roots=np.sqrt(measures)[:, None, None],
        low=low,
        top=top,
    )


def _tangents(arms: Floats) -> Floats:
    """The axes that `face_rule` takes, from (shapes, faces, dimension - 1, dimension) arms of its corners."""
    axes = arms.copy()
    axes[:, :, 0] = arms.sum(axis=2)
    return orthonormal_rows(orthonormal_rows(axes.reshape(-1, *axes.shape[2:]))).reshape(axes.shape)


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
