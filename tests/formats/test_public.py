"""The public meshes, if $PARPORO_MESHES names their folder."""

import csv
import os
import re
from pathlib import Path

import numpy as np
import pytest

from parporo.mesh.formats import read_raw

FOLDER = Path(os.environ.get("PARPORO_MESHES", ""))
pytestmark = pytest.mark.skipif(
    not (FOLDER / "MANIFEST.tsv").is_file(), reason="PARPORO_MESHES does not name the public meshes"
)


def test_cell_counts_and_groups_are_the_manifests():
    with (FOLDER / "MANIFEST.tsv").open(encoding="utf-8") as stream:
        rows = [row for row in csv.DictReader(stream, delimiter="\t") if row["dimension"] != "-"]
    assert rows
    for row in rows:
        raw, listed = read_raw(FOLDER / row["file"]), row["named_groups"]
        dimensions = np.zeros(raw.place_count, dtype=int)
        for block, places in raw.placed_blocks():
            dimensions[places] = block.dimension
        assert raw.dimension == int(row["dimension"]), row["file"]
        assert (dimensions == raw.dimension).sum() == int(row["cell_count"]), row["file"]
        for name, dimension, tag, count in re.findall(r"(\S+)\[(\d)D(?:,tag (\d+))?\]=(\d+)", listed):
            for key in {name, tag} - {"", "(unnamed)"}:
                assert (dimensions[raw.groups[key]] == int(dimension)).sum() == int(count), (row["file"], key)
        for kind, name in re.findall(r"(nset|elset|surface|instance|block|sideset) ([^\s;]+)", listed):
            groups = {"nset": raw.node_groups, "surface": raw.side_groups, "sideset": raw.side_groups}
            assert name in groups.get(kind, raw.groups), (row["file"], name)


def test_opengeosys_sub_meshes_cover_the_whole_boundary():
    for name, edges in {"half_hole/quad_with_half_hole_q": 136, "hollow_sphere/sphere": 350}.items():
        sides = np.concatenate(list(read_raw(FOLDER / "ogs" / f"{name}.vtu").side_groups.values()))
        assert len(np.unique(sides, axis=0)) == len(sides) == edges
