"""The unknowns of a rank, and the way between them and the cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from parporo.activity import activity, detail
from parporo.arrays import Booleans, Floats, Integers
from parporo.geometry.affine import SimplexShapes
from parporo.geometry.basis import mode_count
from parporo.geometry.cells import CellShapes, cell_shapes
from parporo.geometry.faces import canonical_faces, face_rule
from parporo.geometry.grouping import CellGroup, equal_rows, group_cells
from parporo.geometry.warped import group_warped_cells, warped_shapes
from parporo.geometry.weight import UNIT, Weight
from parporo.materials.rings import strain_basis
from parporo.mesh.active import place_in_whole
from parporo.mesh.components import connected_components
from parporo.mesh.distributed import DistributedMesh
from parporo.parallel.collective import collective
from parporo.spaces.batch import Batch
from parporo.spaces.cut_faces import CutFaces
from parporo.spaces.faces import Faces, WholeFaces, join_faces
from parporo.spaces.facet_sets import FacetSet


class Parts(NamedTuple):
    """Views of a vector: (cells, modes), (cells, dimension, modes) and (faces, dimension, face modes)."""

    pressure: Floats
    cells: Floats
    faces: Floats


class Space:
    """A vector holds `size` coefficients, in orthonormal bases, of the cells and faces this rank owns.

    mesh: the whole mesh, or its `active_part`.
    weight: that of every integral. In 3D it must be one. With `RING` the space is `axisymmetric`.
    components: the number that a strain has: 3 in the plane, 4 in a ring and 6 in 3D.
    axis: the rising local faces on a ring's axis. They have no area: their measures only scale their bases.
    componentwise: whether the stabilisation fits the full gradient, or the strain as in the paper. Triangles
        always fit the strain, since the full gradient doubles their error at degree 1.
    joining: if not None, warped faces are kept whole; it holds the last two arguments of `join_faces`.
    cut: if not None, the local facets whose faces carry a displacement for each side. See `CutFaces`.
    cell_measures, facet_measures: the integrals of one. Their `roots` turn a constant mode into an integral.
    bodies: (cells,), the number of the connected piece of the mesh that each is in, of `body_count`.
    `faces` are those that carry unknowns, and `facet_modes` the number of modes on a planar face of the mesh.

    Building a space, `ghosted`, `localize`, `assemble` and `transfer` are collective.
    """

    def __init__(
        self,
        mesh: DistributedMesh,
        degree: int,
        materials: Integers,
        componentwise: bool = False,
        joining: tuple[Sequence[Integers], Integers] | None = None,
        weight: Weight = UNIT,
        cut: Integers | None = None,
    ) -> None:
        if mesh.dimension == 3 and weight != UNIT:
            raise ValueError("only a 2D mesh takes a weight")
        self.mesh, self.degree, self.materials, self.weight = mesh, degree, materials, weight
        self.comm, self.dimension, self.axisymmetric = mesh.comm, mesh.dimension, not weight.uniform
        self.components = len(strain_basis(self.dimension, self.axisymmetric))
        with activity("Setting up the faces"):
            with collective(self.comm):
                self._canonical, turned = canonical_faces(mesh.local)
            whole = join_faces(mesh, degree, self._canonical, *joining) if joining else None
            self.bodies, self.body_count = connected_components(mesh)
            self.faces = whole or Faces(mesh, degree, weight)
            if cut is not None:
                self.faces = CutFaces(mesh, self.faces, cut)
        self.modes = mode_count(self.dimension, degree)
        self.face_modes, self.facet_modes = self.faces.modes, mode_count(self.dimension - 1, degree)
        self.face_block = self.dimension * self.face_modes
        self.cell_count = mesh.cells.owned
        self.cell_measures = weight.times(mesh.geometry.cell_measures, mesh.geometry.cell_centres)
        self.facet_measures = weight.times(mesh.geometry.face_measures, mesh.geometry.face_centres)
        self.axis = self.faces.axis
        if self.axisymmetric:
            self.facet_measures = self.faces.uncut.measures
        self.cell_roots, self.facet_roots = np.sqrt(self.cell_measures), np.sqrt(self.facet_measures)
        self.pressure_size = self.cell_count * self.modes
        self.face_start = self.pressure_size * (1 + self.dimension)
        self.size = self.face_start + self.faces.numbering.owned * self.face_block
        self.ghosted_size = self.face_start + self.faces.numbering.count * self.face_block
        self.batches: list[Batch] = []
        with activity("Building the cells' operators"), collective(self.comm):
            done = 0
            for group, shapes in self._shapes(turned):
                triangle = group.sides.shape[1] == 3 and self.dimension == 2
                self.batches.append(Batch(mesh, self.faces, group, shapes, componentwise and not triangle))
                done += len(self.batches[-1])
                detail(f"{done / self.cell_count:.0%}")

    def _shapes(self, turned: Booleans) -> Iterator[tuple[CellGroup, CellShapes]]:
        local, geometry, loops, degree = self.mesh.local, self.mesh.geometry, self._canonical, self.degree
        if isinstance(faces := self.faces.uncut, WholeFaces):
            joined = faces.joined
            for cells in group_warped_cells(local, joined, self.materials, degree):
                yield cells, warped_shapes(local, geometry.cell_centres, joined, turned, cells, degree)
        else:
            for group in group_cells(local, geometry, loops, self.materials, degree, self.weight):
                if group.affine:
                    yield group, SimplexShapes(local.points, group, degree)
                else:
                    yield group, cell_shapes(local, geometry.cell_centres, turned, group, degree, self.weight)

    @property
    def joining_summary(self) -> str | None:
        """A sentence on the faces, if some are joined."""
        faces, facets = self.faces.uncut.numbering.total, self.mesh.faces.total
        if faces == facets:
            return None
        return (
            f"warped faces are kept whole: the displacement has {faces:,} faces, "
            f"made of the mesh's {facets:,} planar ones"
        )

    @property
    def condensed_total(self) -> int:
        return self.mesh.cells.total * self.modes + self.faces.numbering.total * self.face_block

    @property
    def total(self) -> int:
        return self.condensed_total + self.mesh.cells.total * self.dimension * self.modes

    @property
    def whole_body(self) -> bool:
        """Whether integrals are those of the whole body, and not of a metre of its thickness."""
        return self.axisymmetric or self.dimension == 3

    def zeros(self) -> Floats:
        return np.zeros(self.size)

    def split(self, vector: Floats) -> Parts:
        return Parts(
            vector[: self.pressure_size].reshape(-1, self.modes),
            vector[self.pressure_size : self.face_start].reshape(-1, self.dimension, self.modes),
            vector[self.face_start :].reshape(-1, self.dimension, self.face_modes),
        )

    def ghosted(self, vector: Floats) -> Floats:
        """A copy that goes on with the ghost faces, to `ghosted_size`."""
        ghosted = np.empty(self.ghosted_size)
        ghosted[: self.size] = vector
        self.faces.numbering.update(self.split(ghosted).faces)
        return ghosted

    def localize(self, vector: Floats) -> list[Floats]:
        """Each batch's displacement, (cells, 1, dimension, scalar unknowns)."""
        _, cells, faces = self.split(self.ghosted(vector))
        return [
            batch.elastic.join(cells.take(batch.cells, axis=0), faces.take(batch.faces, axis=0))
            for batch in self.batches
        ]

    def assemble(self, forces: Sequence[Floats]) -> Floats:
        """The transpose of `localize`. The pressure part is zero."""
        ghosted = np.zeros(self.ghosted_size)
        _, cells, faces = self.split(ghosted)
        for batch, local in zip(self.batches, forces, strict=True):
            of_cells, of_faces = batch.elastic.split(local, batch.faces.shape[1])
            cells[batch.cells] = of_cells[:, 0]
            np.add.at(faces, batch.faces, of_faces)
        self.faces.numbering.accumulate(faces)
        return ghosted[: self.size]

    def transfer(self, vector: Floats, target: Space) -> Floats:
        """To the space of the same degree on another part of the mesh. New unknowns are zero. Collective.

        Bases depend on the shape alone, so coefficients carry over. Warped faces go facet by facet, which is
        exact unless `target` joins facets that this one keeps apart; it is then the L² projection.
        """
        whole, cells, facets = place_in_whole(self.mesh)
        _, new_cells, new_facets = place_in_whole(target.mesh)
        result = target.zeros()
        old, new = self.split(self.ghosted(vector)), target.split(result)
        _, rows, new_rows = np.intersect1d(cells, new_cells, assume_unique=True, return_indices=True)
        new.pressure[new_rows], new.cells[new_rows] = old.pressure[rows], old.cells[rows]
        # A facet may change its owner, so it goes by way of its owner in the whole mesh.
        values = np.zeros((whole.faces.count, self.dimension, self.facet_modes))
        owned = np.arange(self.mesh.faces.owned)
        values[facets[owned]] = self.faces.restrict(old.faces, owned)
        whole.faces.accumulate(values)
        whole.faces.update(values)
        every = np.arange(target.faces.numbering.count)
        values = target.faces.project(np.arange(len(new_facets)), values[new_facets], every)
        new.faces[:] = values[: len(new.faces)]
        return result

    def patches(self, faces: Integers) -> Iterator[FacetSet]:
        """The given planar faces of the mesh, in sets of one material and of like size."""
        materials = self.materials[self.mesh.local.cells_beside(faces)]
        for rows in equal_rows(materials, np.searchsorted([4, 12], self._canonical.counts[faces])):
            for part in np.array_split(rows, 1 + len(rows) // 8192):
                corners = self.mesh.local.points[self._canonical.padded(faces[part])]
                rule = face_rule(corners, self.degree, self.weight)
                yield FacetSet(self.mesh, faces[part], int(materials[part[0]]), corners, rule)

    def per_cell(self, values: Sequence[Floats], *shape: int) -> Floats:
        """Join the batches' arrays, each (cells or 1, *shape)."""
        result = np.empty((self.cell_count, *shape))
        for batch, array in zip(self.batches, values, strict=True):
            result[batch.cells] = array
        return result

    def sum(self, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> Floats:
        """Reduce an array over the ranks. Collective."""
        result = np.array(values, dtype=float)
        self.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result

    def max(self, values: ArrayLike, initial: float = 0.0) -> float:
        """The largest of any rank's values. Collective."""
        return float(self.sum([np.max(values, initial=initial)], MPI.MAX)[0])

    def sum_by_body(self, values: ArrayLike, cells: Integers | slice = slice(None)) -> Floats:
        """(bodies,), from a value for each of some cells. Collective."""
        return self.sum(np.bincount(self.bodies[cells], values, self.body_count))

    def norm(self, vector: Floats) -> float:
        """Collective."""
        return float(np.sqrt(self.sum([np.vdot(vector, vector)])[0]))
