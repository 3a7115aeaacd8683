"""`parporo convert`: repair a mesh once and store it."""

from __future__ import annotations

from argparse import Namespace

from parporo.activity import activity
from parporo.case.burden import burden_of_flag, with_burden
from parporo.case.schema import SCHEMA
from parporo.errors import InputError
from parporo.mesh.load import load_mesh
from parporo.mesh.stored import is_stored, write_mesh


def convert(arguments: Namespace) -> None:
    source, target = arguments.mesh, arguments.out
    if is_stored(source):
        raise InputError(f"{source} is already converted")
    if target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"{target} is the mesh itself; give another name to write")
    if target.exists() and not arguments.overwrite:
        raise InputError(f"{target} exists; --overwrite replaces it")
    if not target.parent.is_dir():
        raise InputError(f"cannot write {target}: there is no directory {target.parent}")
    scale = SCHEMA["mesh"].keys["scale"].kind.read("--scale", arguments.scale)
    burden = arguments.burden and burden_of_flag(arguments.burden, not arguments.no_glue)
    with activity("Loading the mesh"):
        glue = not arguments.no_glue
        mesh = load_mesh(source, scale=scale, glue=glue, boundary_files=arguments.boundary_files)
        if burden:
            mesh = with_burden(mesh, burden)
    with activity(f"Writing {target.name}"):
        write_mesh(target, mesh)
    for note in mesh.notes:
        print(note)
    print(f"wrote {target}: {mesh.cell_count:,} cells and {mesh.face_count:,} faces, in {mesh.dimension}D")
