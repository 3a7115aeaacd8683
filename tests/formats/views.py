"""The sample files, and plain views of what a reader returns."""

import shutil
from pathlib import Path

import numpy as np

from parporo.arrays import Ragged
from parporo.mesh.geometry import measure
from parporo.mesh.load import load_mesh

SAMPLES = Path(__file__).parent / "samples"
NAMES = sorted(path.name for path in SAMPLES.iterdir() if path.suffix not in ("", ".md"))
# The two boxes of most samples: x runs fastest through 0, 1, 3.
POINTS = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1, 3)], dtype=float)
BOXES = np.array([[0, 1, 4, 3, 6, 7, 10, 9], [1, 2, 5, 4, 7, 8, 11, 10]])


def save(folder, name, content):
    """Write a file, with the other half of an RF pair beside it."""
    if name.startswith("rf."):
        for half in SAMPLES.glob("rf.*"):
            shutil.copy(half, folder)
    path = folder / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def edited(folder, name, old, new):
    content = (SAMPLES / name).read_bytes()
    assert old.encode() in content
    return save(folder, name, content.replace(old.encode(), new.encode(), 1))


class Loaded:
    """A file's mesh, with the measure of each cell, region and boundary."""

    def __init__(self, path, **options):
        self.mesh = load_mesh(path, **options)
        self.geometry = measure(self.mesh)
        self.cells = np.round(self.geometry.cell_measures, 9).tolist()
        self.data = {name: values.tolist() for name, values in self.mesh.cell_data.items()}
        self.regions = _totals(self.geometry.cell_measures, self.mesh.regions)
        boundaries = _totals(self.geometry.face_measures, self.mesh.boundaries)
        box = [axis + end for axis in "xyz" for end in ("min", "max")]
        self.boundaries = {name: total for name, total in boundaries.items() if name not in box}

    def centre(self, boundary):
        faces = self.mesh.boundaries[boundary]
        centre = np.average(self.geometry.face_centres[faces], 0, self.geometry.face_measures[faces])
        return np.round(centre, 9).tolist()


def _totals(measures, groups):
    return {name: round(float(measures[members].sum()), 9) for name, members in groups.items()}


def contents(raw):
    """All that a `RawMesh` says, as plain values; names are in lower case."""

    def plain(nodes):
        return (
            (nodes.offsets.tolist(), nodes.values.tolist()) if isinstance(nodes, Ragged) else nodes.tolist()
        )

    named = (raw.groups, raw.side_groups, raw.node_groups, raw.cell_data)
    return (
        raw.points.tolist(),
        [(block.shape, plain(block.nodes)) for block in raw.blocks],
        [{name.lower(): np.nan_to_num(values).tolist() for name, values in part.items()} for part in named],
    )
