"""The program that runs meshio: FILE FORMAT RESULT BYTES PATH... It imports nothing of parporo."""

import pickle
import resource
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

# Cells that MED has and meshio's table lacks. Like the others, they list their corners first.
_MORE_MED_CELLS = {
    "TR7": "triangle7",
    "QU9": "quad9",
    "P18": "wedge18",
    "H27": "hexahedron27",
    "SE4": "line4",
}


def _cap_memory(more: int) -> None:
    """A count in a damaged file must not take the machine's memory. Only Linux tells what is in use."""
    with suppress(OSError, ValueError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY or used + more < soft:
            resource.setrlimit(resource.RLIMIT_AS, (used + more, hard))


def _main(path: str, kind: str, result: str, room: str, *folders: str) -> None:
    sys.path[:] = folders
    import meshio

    if kind == "med":
        import h5py  # noqa: F401  (loaded before the cap is set)

        meshio.med._med.med_to_meshio_type.update(_MORE_MED_CELLS)
    checked = meshio.Mesh.__init__

    def unchecked(mesh: Any, *cells: Any, point_data: Any = None, cell_data: Any = None, **rest: Any) -> None:
        """meshio would refuse the whole mesh for one array that covers only some of its cells."""
        checked(mesh, *cells, **rest)
        mesh.point_data, mesh.cell_data = point_data or {}, cell_data or {}

    meshio.Mesh.__init__ = unchecked
    _cap_memory(int(room))
    mesh = meshio.read(path, kind)
    with open(result, "wb") as stream:
        pickle.dump(mesh, stream, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _main(*sys.argv[1:])
