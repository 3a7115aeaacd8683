"""Boundaries and regions kept as meshes of their own, as OpenGeoSys and FEniCS keep them."""

from __future__ import annotations

import re
from functools import cached_property
from pathlib import Path

import numpy as np

from parporo.arrays import Floats, Integers, look_up
from parporo.mesh.formats.cells import extend, in_space
from parporo.mesh.formats.matching import cell_keys, node_marks, side_keys
from parporo.mesh.formats.source import FormatError, load
from parporo.mesh.formats.vtk_xml import read_with_bulk_nodes
from parporo.mesh.raw import RawMesh

_TEXT_TOLERANCE = 1e-6  # of the mesh's extent: writers may round to about seven digits
_BYTES_PER_POINT = 1000  # more than the cell arrays that can stand before a file's point arrays


class Host:
    """The main mesh, which gains a group for each part it adopts."""

    def __init__(self, raw: RawMesh) -> None:
        self.raw = raw

    @cached_property
    def _marks(self) -> Integers:
        return node_marks(len(self.raw.points))

    @cached_property
    def _sides(self) -> tuple[Integers, Integers]:
        return side_keys(self.raw, self._marks)

    def adopt_siblings(self, path: Path) -> None:
        """Take each VTU file beside `path` whose `bulk_node_ids`, points and cells all fit this mesh."""
        adopted = []
        for sibling in sorted(path.parent.glob("*.[vV][tT][uU]")):
            try:
                if sibling.name != path.name and self._adopt_sibling(sibling):
                    adopted.append(sibling.name)
            except (FormatError, ValueError, LookupError):
                self.raw.notes.append(f"Passed over {sibling.name}, which cannot be read.")
        if adopted:
            self.raw.notes.append(f"Took groups from the sub-meshes {', '.join(adopted)}.")

    def _adopt_sibling(self, path: Path) -> bool:
        # A folder may hold many large results, so its files are sifted by their first bytes.
        head = load(path, 2**14)
        count = re.search(rb"(?i)numberofpoints\s*=\s*[\"']\s*(\d{1,15})", head)
        if count is None or int(count[1]) >= len(self.raw.points):
            return False
        if b"bulk_node_ids" not in head and (
            b"</PointData>" in head or b"bulk_node_ids" not in load(path, _BYTES_PER_POINT * int(count[1]))
        ):
            return False
        found = read_with_bulk_nodes(path)
        if found is None or not self._fits(*found) or path.stem in self.raw.groups:
            return False
        return not self._add(found[0], path.stem, self._marks, self._marks[found[1]], {})

    def adopt(self, part: RawMesh, name: str) -> None:
        """Take a part that the user lists, with its own groups. Its cells must all be found."""
        if part.dimension < self.raw.dimension - 1:
            raise FormatError(f"its cells are neither faces nor cells of {self.raw.source}")
        path = Path(part.source)
        found = read_with_bulk_nodes(path) if path.suffix.lower() == ".vtu" else None
        if found is not None and self._fits(part, found[1]):
            missing = self._add(part, name, self._marks, self._marks[found[1]], {})
        else:
            missing = self._add(part, name, *self._marks_by_position(part), part.groups)
        if missing:
            kind = "cells" if part.dimension == self.raw.dimension else "faces"
            raise FormatError(f"{missing} of its cells are not {kind} of {self.raw.source}")

    def _tolerance(self, part: RawMesh) -> float:
        points = self.raw.points
        rounding = max(np.finfo(points.dtype).eps, np.finfo(part.points.dtype).eps) * abs(points).max()
        return float(max(_TEXT_TOLERANCE * np.ptp(points, axis=0).max(), rounding))

    def _fits(self, part: RawMesh, nodes: Integers) -> bool:
        if part.dimension not in (self.raw.dimension - 1, self.raw.dimension) or not part.place_count:
            return False
        if len(nodes) != len(part.points) or nodes.min() < 0 or nodes.max() >= len(self.raw.points):
            return False
        gaps = in_space(self.raw.points[nodes]) - in_space(part.points)
        return bool(abs(gaps).max() <= self._tolerance(part))

    def _marks_by_position(self, part: RawMesh) -> tuple[Integers, Integers]:
        """Marks for both meshes, equal where points coincide, even if either repeats its points."""
        from scipy.spatial import KDTree

        points: Floats = in_space(self.raw.points).astype(float)
        if not (np.isfinite(points).all() and np.isfinite(part.points).all()):
            raise FormatError("its points or those of the mesh are not all finite")
        distinct, copies = np.unique(points, axis=0, return_inverse=True)
        tree = KDTree(distinct, balanced_tree=False)
        _, nearest = tree.query(in_space(part.points), distance_upper_bound=self._tolerance(part))
        marks = node_marks(len(distinct) + 1)  # the last one is for points that match none
        return marks[copies.ravel()], marks[nearest]

    def _add(
        self, part: RawMesh, name: str, marks: Integers, part_marks: Integers, groups: dict[str, Integers]
    ) -> int:
        """Add the part and its groups, unless some of its cells are missing; return their number."""
        raw = self.raw
        if part.dimension == raw.dimension:
            target, (keys, members) = raw.groups, cell_keys(raw, marks, raw.dimension)
        else:
            target = raw.side_groups
            keys, members = self._sides if marks is self._marks else side_keys(raw, marks)
        part_keys, places = cell_keys(part, part_marks, part.dimension)
        found = look_up(part_keys, keys)
        keys, members = keys[found >= 0], members[found >= 0]
        if missing := int((look_up(keys, part_keys) < 0).sum()):
            return missing
        extend(target, name, members)
        for group, group_places in groups.items():
            if group != name:
                extend(target, group, members[np.isin(keys, part_keys[np.isin(places, group_places)])])
        return 0
