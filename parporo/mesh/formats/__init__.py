"""Readers of mesh files. Each turns a family of formats into a `RawMesh`, and is imported only when used."""

from __future__ import annotations

import importlib
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from parporo.errors import InputError
from parporo.mesh.formats.source import FormatError, limited_expansion, load
from parporo.mesh.raw import RawMesh

# Tried in order on the start of the file, in lower case.
_BY_CONTENT = (
    (rb"\A(\0\0\0\x10|\s*')(filehead|gridhead|intehead)", "grdecl.read_binary"),
    (rb"\Acdf[\1\2\5]", "exodus.read"),
    (rb"\A\s*#\s*vtk\s+datafile", "vtk_legacy.read"),
    (rb"<vtkfile\b", "vtk_xml.read"),
    (rb"<xdmf\b", "xdmf.read"),
    (rb"^[ \t]*\$(meshformat|nod)\s", "gmsh.read"),
    (rb"^[ \t]*\*(heading|node|part|include)\b", "abaqus.read"),
    (rb"^[ \t]*(specgrid|coord|zcorn)[ \t\r]*(--|$)", "grdecl.read"),
    (rb"^[ \t]*(number of vertices|nombre de sommets)\s+\d+\s+(number|nombre) ", "fvca.read_fvca6"),
    (rb"\A\s*vertices\s+\d", "fvca.read_fvca5"),
)
_SUFFIXES = {
    "gmsh.read": ".msh .msh2 .msh4 .gmsh",
    "vtk_xml.read": ".vtu .pvtu .vtp .vts .vtr .vti",
    "vtk_legacy.read": ".vtk",
    "xdmf.read": ".xdmf .xmf",
    "exodus.read": ".e .exo .ex2 .exii .g .gen",
    "abaqus.read": ".inp",
    "grdecl.read": ".grdecl .data",
    "grdecl.read_binary": ".egrid .fegrid",
    "fvca.read_fvca5": ".typ1 .typ2",
    "node_ele.read": ".ele .node",
    "through_meshio.read": ".med .mesh .meshb .f3grid .bdf .nas .su2 .vol .ugrid .mdpa .avs .xml .off .obj",
}
_HEAD_BYTES = 2**16


@limited_expansion()
def read_raw(path: Path, boundary_files: Sequence[Path] = ()) -> RawMesh:
    """Read a mesh as its file states it. Not collective; any fault is an `InputError` naming the file.

    Each of `boundary_files` holds some of the mesh's faces, and names them by its stem. If none is
    given, OpenGeoSys sub-meshes that lie beside a VTU file and match it are taken.
    """
    path = Path(path)
    raw = _read_file(path)
    if boundary_files or path.suffix.lower() == ".vtu":
        from parporo.mesh.formats import submeshes

        with _naming(path):
            host = submeshes.Host(raw)
            if not boundary_files:
                host.adopt_siblings(path)
        for file in map(Path, boundary_files):
            part = _read_file(file)
            with _naming(file):
                host.adopt(part, file.stem)
    return raw


def _read_file(path: Path) -> RawMesh:
    with _naming(path):
        module, function = _choose_reader(path).split(".")
        raw: RawMesh = getattr(importlib.import_module(f"{__name__}.{module}"), function)(path)
        raw.blocks = [block for block in raw.blocks if len(block)]
        if not raw.blocks:
            raise FormatError("the file holds no cells")
    raw.source = str(path)
    return raw


def _choose_reader(path: Path) -> str:
    head, suffix = load(path, _HEAD_BYTES).lower(), path.suffix.lower()
    if not head.strip():
        raise FormatError("the file is empty")
    if head.startswith(b"version https://git-lfs"):
        raise FormatError("this is a Git LFS pointer, not the mesh; fetch it with `git lfs pull`")
    if head.startswith((b"\x1f\x8b", b"pk\3\4")):
        raise FormatError("this is a compressed archive; unpack it first")
    if not head.startswith(b"\x89hdf"):
        for pattern, reader in _BY_CONTENT:
            if re.search(pattern, head, re.MULTILINE):
                return reader
    if suffix == ".msh" and head.lstrip().startswith(b"("):
        raise FormatError("this is a Fluent mesh, which is not supported; export it as VTU or Exodus")
    if suffix == ".msh" and re.search(rb"^[ \t]*(vertices|sommets)\s+\d", head, re.MULTILINE):
        return "fvca.read_fvca6"
    if suffix == ".inp" and re.match(rb"(\s*#.*\n)*\s*(\d+[ \t]+){4}\d+\s", head):
        return "through_meshio.read"
    for reader, suffixes in _SUFFIXES.items():
        if suffix in suffixes.split():
            return reader
    if head.startswith(b"\x89hdf") and suffix not in (".h5", ".hdf5", ".hdf", ".vtkhdf"):
        return "exodus.read"
    raise FormatError(f"not a mesh format that is read; those are {' '.join(_SUFFIXES.values())}")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are reported later, with their cell
            yield
    except FormatError as error:
        raise InputError(f"{path}: {error}") from error
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it, or it is damaged") from error
    except (ValueError, LookupError, ArithmeticError, OSError, RecursionError) as error:
        raise InputError(f"{path}: the file is damaged ({type(error).__name__}: {error})") from error
