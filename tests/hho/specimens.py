"""Single cells of awkward shapes, each with parporo's operators on it."""

from functools import cache

import numpy as np
from mpi4py import MPI

from parporo.arrays import Ragged
from parporo.geometry.products import multiply
from parporo.geometry.weight import UNIT
from parporo.hho.reconstruction import curved_modes
from parporo.materials.rings import strain_basis
from parporo.mesh.distribute import distribute
from parporo.mesh.mesh import OUTSIDE, FaceMesh
from parporo.spaces.space import Space
from tests.hho.paper import Cell

POLYGONS = {
    "triangle": [(0, 0), (1, 0), (0.2, 0.9)],
    "square": [(0, 0), (1, 0), (1, 1), (0, 1)],
    "trapezium": [(0, 0), (1, 0), (0.7, 0.8), (0.1, 1.1)],
    "dart": [(0, 0), (1, 0), (0.3, 0.3), (0, 1)],
    "hanging": [(0, 0), (0.5, 0), (1, 0), (1, 1), (0, 1)],
    "chipped": [(0, 0), (1, 0), (1, 1 - 1e-4), (1 - 1e-4, 1), (0, 1)],
    # Star-shaped about no point, and its centroid is outside.
    "horseshoe": [(0, 0), (1, 0), (1, 1), (0.8, 1), (0.8, 0.2), (0.2, 0.2), (0.2, 1), (0, 1)],
}
NAMES = [*POLYGONS, *(f"{name} frustum" for name in POLYGONS), "triangle cone", "dart cone", "square prism"]
TILT = np.array([[0.9, 0.3, -0.2], [-0.4, 1.1, 0.1], [0.3, -0.2, 0.8]])


def single_cell(name):
    """A polygon, or a solid over it, in no special position."""
    base, _, solid = name.partition(" ")
    points = np.array(POLYGONS[base], dtype=float)
    count = len(points)
    faces = [[corner, (corner + 1) % count] for corner in range(count)]
    if solid:
        top = {"prism": points, "frustum": 0.1 + 0.4 * points, "cone": 0.2 + 0 * points[:1]}[solid]
        points = np.block([[points, np.zeros((count, 1))], [top, np.ones((len(top), 1))]])
        if solid == "cone":
            faces = [[*edge, count] for edge in faces]
        else:
            faces = [[a, b, count + b, count + a] for a, b in faces] + [list(range(count, 2 * count))]
        faces.append(list(range(count))[::-1])
    dimension = points.shape[1]
    loops = Ragged.from_counts(np.array([len(face) for face in faces]), np.concatenate(faces))
    return FaceMesh(points @ TILT[:dimension, :dimension].T, loops, np.tile([0, OUTSIDE], (len(faces), 1)), 1)


def reconstruct(elastic, displacement, derivatives):
    """The whole of the paper's r v, (cells, count, dimension, P^(k+1) modes)."""
    cells, count, dimension, _ = displacement.shape
    curved = curved_modes(derivatives)
    curved = curved.reshape(*curved.shape[:2], -1)
    curved = multiply(elastic.strain(displacement), curved).reshape(cells, count * dimension, -1)
    # The closure conditions and the mean strain together fix the mean of the whole gradient.
    mean_slopes = derivatives[..., 0].swapaxes(1, 2)
    missing = elastic.full_gradient(displacement).reshape(cells, count * dimension, dimension, -1)[..., 0]
    missing = missing - multiply(curved, mean_slopes[:, dimension + 1 :])
    linear = multiply(missing, np.linalg.inv(mean_slopes[:, 1 : dimension + 1]))
    mean = displacement[..., :1].reshape(cells, -1, 1)
    return np.concatenate([mean, linear, curved], axis=2).reshape(cells, count, dimension, -1)


class Specimen:
    """Functions take points (points, dimension) in the mesh's coordinates."""

    def __init__(self, mesh, degree, weight=UNIT):
        self.space = Space(distribute(MPI.COMM_SELF, mesh), degree, np.zeros(1, dtype=int), weight=weight)
        (self.batch,) = self.space.batches
        self.shapes, self.elastic = self.batch.shapes, self.batch.elastic
        self.dimension = mesh.dimension
        self.points = self.batch.origins + self.shapes.points[0].T
        self.cell = Cell(self.space.mesh.local, 0, degree)

    def modes(self, points):
        """(points, P^(k+1) modes)."""
        return self.shapes.basis((points - self.batch.origins).T[None])[0].T

    def interpolate(self, inside, on_faces=None):
        """The local unknowns of a function on the cell and one on each of `cell.faces`."""
        vector = self.space.zeros()
        parts = self.space.split(vector)
        parts.cells[0] = self.batch.project(inside(self.points).T[:, None])[:, 0]
        for face, function in zip(self.cell.faces, on_faces or [inside] * len(self.cell.faces)):
            (patch,) = self.space.patches(np.array([face.number]))
            parts.faces[face.number] = patch.project(function(patch.site.locate()[:, 0].T).T[:, None])[0]
        return self.space.localize(vector)[0]

    def strain(self, unknowns, points):
        basis = strain_basis(self.dimension, self.space.axisymmetric)
        coefficients = self.elastic.strain(unknowns).reshape(len(basis), -1)
        return np.tensordot(self.modes(points)[:, : self.shapes.modes] @ coefficients.T, basis, 1)

    def reconstruction(self, unknowns, points):
        return self.modes(points) @ reconstruct(self.elastic, unknowns, self.shapes.derivatives)[0, 0].T

    def residuals(self, unknowns):
        return self.elastic.face_residuals(unknowns, self.elastic.strain(unknowns))

    @property
    def face_weights(self):
        """1 / h_F for each face mode."""
        return np.repeat(1 / self.shapes.face_diameters, self.space.face_modes, axis=1)[:, None]


@cache
def specimen(name, degree):
    return Specimen(single_cell(name), degree)


# Degrees up to 4 on polygons and 3 on polyhedra.
CASES = [(name, degree) for name in NAMES for degree in (1, 2, 3, 4) if degree < 4 or name in POLYGONS]


def assert_close(actual, expected, tolerance=1e-10):
    """Relative to the largest entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
