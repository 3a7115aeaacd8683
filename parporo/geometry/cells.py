"""Quadrature, bases and traces on a group of cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.basis import Basis
from parporo.geometry.faces import FaceRule, face_rule, least_squares_fit, prominence
from parporo.geometry.grouping import PlanarGroup
from parporo.geometry.products import pick
from parporo.geometry.quadrature import box_rule, cone_rule
from parporo.geometry.weight import Weight
from parporo.mesh.mesh import FaceMesh


@dataclass(frozen=True)
class Facets:
    """The planar pieces of each cell's surface. A cell with fewer than the others repeats its last.

    normals: (shapes, facets, dimension), outward.
    traces: (shapes, facets, P^k modes, facet modes), zero on the repeats and on the axis.
    thickness, diameters: (shapes, facets); `present` is false on the repeats.
    """

    normals: Floats
    traces: Floats
    thickness: Floats
    diameters: Floats
    present: Booleans


@dataclass(frozen=True)
class CellShapes:
    """Polynomials on a batch of shapes, with positions relative to each first vertex.

    `basis` spans P^(k+1); its first `modes` span P^k and are orthonormal.
    points: (shapes, dimension, points); weights: (shapes, points), which hold the `weight`.
    normals: (shapes, faces, dimension), outward; face_diameters: (shapes, faces).
    tangents: (shapes, faces, dimension - 1, dimension), the axes of the face modes.
    traces: (shapes, P^(k+1) modes, faces, face modes), the projection of each mode on each face.
    derivatives: (shapes, axis, P^(k+1) modes, modes).
    vertex_values: (shapes, P^1 modes, vertices).
    corner_fit: (shapes, faces, the first face modes, vertices) gives the best fit to values at vertices.
    radii: (shapes, points), their x, if the cells are rings; and axial: (shapes, faces), those on the axis.
    """

    weight: Weight
    basis: Basis
    points: Floats
    weights: Floats
    normals: Floats
    tangents: Floats
    face_diameters: Floats
    traces: Floats
    derivatives: Floats
    vertex_values: Floats
    corner_fit: Floats
    radii: Floats | None = field(default=None, kw_only=True)
    axial: Booleans | None = field(default=None, kw_only=True)

    @property
    def modes(self) -> int:
        return int(self.derivatives.shape[-1])

    @property
    def face_modes(self) -> int:
        return int(self.traces.shape[3])

    @property
    def low_derivatives(self) -> Floats:
        """The `derivatives` of the modes of P^k."""
        return self.derivatives[:, :, : self.modes]

    def values(self) -> Floats:
        """The P^k modes at the points, (shapes, modes, points), as `multiply` takes them."""
        return self.basis(self.points, self.basis.degree - 1)

    @cached_property
    def thickness(self) -> Floats:
        """(shapes, faces): the cell's extent across each face, however small or large the face is."""
        return self.basis.thickness(self.normals)

    @property
    def facets(self) -> Facets:
        traces, present = self.traces[:, : self.modes].swapaxes(1, 2), np.ones(self.thickness.shape, bool)
        if self.axial is not None:
            traces = traces * ~self.axial[..., None, None]
        return Facets(self.normals, traces, self.thickness, self.face_diameters, present)

    def normal_moments(self) -> Floats:
        """The integrals of face mode * normal * mode, (shapes, faces, face modes, axis, modes)."""
        return self.normals[:, :, None, :, None] * self.facets.traces.swapaxes(2, 3)[..., None, :]

    def normal_traces(self, rows: Integers, counts: Sequence[int]) -> Floats:
        """The `traces` of some shapes, then those of their outward derivatives, order by order.

        Each order has so many face modes: (rows or 1, P^(k+1) modes, faces, the sum of `counts`).
        """
        derivatives, traces = pick(self.derivatives, rows), pick(self.traces, rows).swapaxes(1, 2)
        along = pick(self.normals, rows) @ derivatives.reshape(*derivatives.shape[:2], -1)
        along, orders = along.reshape(*traces.shape[:3], -1), [traces[..., : counts[0]]]
        for count in counts[1:]:
            orders.append(along @ orders[-1][:, :, : self.modes, :count])
        return np.concatenate([part.swapaxes(1, 2) for part in orders], axis=3)

    @property
    def vertex_fit(self) -> Floats:
        """(shapes, P^1 modes, vertices): the best fit to values at the vertices."""
        return least_squares_fit(self.vertex_values)

    @cached_property
    def hourglass(self) -> Floats:
        """(shapes, vertices, vertices): the projector on what no affine function fits."""
        return np.eye(self.vertex_values.shape[2]) - self.vertex_values.swapaxes(1, 2) @ self.vertex_fit


def cell_shapes(
    mesh: FaceMesh, centres: Floats, turned: Booleans, group: PlanarGroup, degree: int, weight: Weight
) -> CellShapes:
    """`turned` is as `canonical_faces` gives it, and `centres` are the mesh's centroids."""
    distinct = slice(1 if group.congruent else None)
    vertices, sides, slots = mesh.points[group.vertices[distinct]], group.sides[distinct], group.slots
    outward = np.where(turned[sides // 2] == sides % 2, 1.0, -1.0)
    count, faces, width = slots.shape
    dimension = vertices.shape[2]
    corners = vertices[np.arange(count)[:, None, None], slots]
    rule = face_rule(corners.reshape(-1, width, dimension), degree, weight)
    normals = rule.normals.reshape(count, faces, dimension) * outward[..., None]
    anchors, centres = corners[:, :, 0] - vertices[:, :1], centres[group.cells[distinct]] - vertices[:, 0]
    origins, vertices = vertices[:, :1], vertices - vertices[:, :1]
    incidence = slots[..., None] == np.arange(vertices.shape[1])
    if group.box:
        points, weights = box_rule(_box_corners(vertices, incidence.any(axis=2)), degree + 2)
        weights *= np.sign(weights.sum(axis=1, keepdims=True))
    else:
        points, weights = _cones(vertices, centres, anchors, normals, rule, degree + 2)
    weights = weight.times(weights, points.swapaxes(1, 2), origins)
    basis = Basis.build(points, weights, degree + 1)
    return CellShapes(
        weight=weight,
        basis=basis,
        points=points,
        weights=weights,
        normals=normals,
        tangents=rule.tangents.reshape(count, faces, dimension - 1, dimension),
        face_diameters=rule.diameters.reshape(count, faces),
        traces=np.ascontiguousarray(traces_on(basis, rule, anchors).swapaxes(1, 2)),
        derivatives=basis.derivatives(),
        vertex_values=basis(vertices.swapaxes(1, 2), 1),
        corner_fit=rule.corner_fit.reshape(count, faces, dimension, width) @ incidence.astype(float),
        radii=None if weight.uniform else origins[..., 0] + points[:, 0],
        axial=None if weight.uniform else weight.vanishes(corners),
    )


def traces_on(basis: Basis, rule: FaceRule, anchors: Floats) -> Floats:
    """(shapes, faces, modes, face modes), on planar faces whose first corners are (shapes, faces, axis)."""
    count, faces, dimension = anchors.shape
    surface = rule.points.reshape(count, faces, dimension, -1) + anchors[..., None]
    values = basis(surface.swapaxes(1, 2).reshape(count, dimension, -1))
    values = values.reshape(*values.shape[:2], faces, -1).swapaxes(1, 2)
    return values @ rule.tests.reshape(count, faces, *rule.tests.shape[1:]).swapaxes(2, 3)


def _box_corners(vertices: Floats, incidence: Floats) -> Floats:
    """A vertex's place in a box says which of the faces at vertex 0 it is off."""
    count, corners, dimension = vertices.shape
    at_first = incidence[incidence[:, :, 0]].reshape(count, dimension, corners)
    places = 2 ** np.arange(dimension) @ ~at_first
    return np.take_along_axis(vertices, np.argsort(places, axis=1)[..., None], axis=1)


def _cones(
    vertices: Floats, centres: Floats, anchors: Floats, normals: Floats, rule: FaceRule, order: int
) -> tuple[Floats, Floats]:
    """Cones from a vertex, which are fewest; or from the centroid if one of those would leave the cell."""
    surface = rule.points.reshape(*anchors.shape[:2], *rule.points.shape[1:]) + anchors[..., None, None]
    count, faces, dimension, pieces, _ = surface.shape
    weights = rule.areas.reshape(count, faces, pieces, -1)

    def heights(apexes: Floats) -> Floats:
        return ((anchors - apexes[:, None]) * normals).sum(axis=-1)

    apexes = vertices[np.arange(count), prominence(vertices - centres[:, None]).argmax(axis=1)]
    volumes = heights(apexes) * weights.sum(axis=(2, 3))
    leaves = volumes.min(axis=1) < -1e-6 * volumes.sum(axis=1)
    apexes = np.where(leaves[:, None], centres, apexes)
    bases = surface.swapaxes(2, 3).reshape(count, faces * pieces, dimension, -1)
    fluxes = (weights * heights(apexes)[..., None, None]).reshape(count, faces * pieces, -1)
    return cone_rule(apexes, bases, fluxes, order)
