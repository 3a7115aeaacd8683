"""What `parporo` exports, and that it stays as it is."""

import inspect
import typing

import parporo
from parporo.api import tables
from parporo.case.schema import SCHEMA

# Names and parameters may be added here, but none removed, renamed or reordered.
PUBLIC = {
    "Case.read": "file changes * comm",
    "Case.replace": "changes",
    "Case.mesh": None,
    "Case.tables": None,
    "Mesh": "points cells * regions boundaries cell_data glue axisymmetric",
    "Mesh.box": "cells size * shape seed perturbation axisymmetric",
    "Mesh.read": "file * scale glue boundary_files axisymmetric",
    "Mesh.cell_centres": "comm",
    "Mesh.summary": "comm",
    "Mesh.check": "comm",
    "Simulation": "case comm * petsc_options histories",
    "Simulation.steps": "",
    "Simulation.run": "",
    "Simulation.record": "directory * resume overwrite progress stop",
    "Simulation.summary": "",
    "Simulation.check": "",
    "Simulation.close": "",
    "Simulation.solution": None,
    "Simulation.finished": None,
    "Simulation.snes": None,
    "Simulation.ksp": None,
    "Solution.read": "directory case * comm",
    "Solution.evaluate": "field points",
    "Solution.cell_means": "field",
    "Solution.cell_centres": "",
    "Solution.field_names": "* derived",
    "Solution.history": "table",
    "Solution.history_frame": "table",
    "Solution.to_pyvista": "fields * subdivisions",
    "Solution.plot": "fields * slice layer section exaggeration window",
    "Solution.faults": "",
    "Solution.plot_faults": "fields * fault",
    "Solution.time": None,
    "Solution.step": None,
    "Stop": "max_walltime",
    "check_law": "law dimension * largest_strain",
    "element_test": "material test strain * stress steps at",
    "factor_of_safety": "case comm * petsc_options",
}


def parameters(item):
    if isinstance(item, property):
        return None
    found = [each for each in inspect.signature(item).parameters.values() if each.name != "self"]
    named = [each.name for each in found if each.kind is each.KEYWORD_ONLY]
    return " ".join([each.name for each in found if each.name not in named] + (named and ["*", *named]))


def test_the_public_names_and_their_parameters():
    called = ("Mesh", "Simulation", "Stop", "check_law", "element_test", "factor_of_safety")
    found = {name: parameters(getattr(parporo, name)) for name in called}
    for owner in (parporo.Case, parporo.Mesh, parporo.Simulation, parporo.Solution):
        members = (name for name in vars(owner) if not name.startswith("_"))
        found |= {f"{owner.__name__}.{name}": parameters(getattr(owner, name)) for name in members}
    assert found == PUBLIC
    assert dir(parporo) == sorted(parporo.__all__)


def test_the_typed_tables_are_the_schema():
    assert parameters(parporo.Case) == " ".join(["*", *SCHEMA])
    leakage = SCHEMA["boundary"].keys["leakage"].kind.table
    for name, table in (SCHEMA | {"leakage": leakage}).items():
        typed = getattr(tables, f"{name.capitalize()}Table", None) or getattr(tables, name.capitalize())
        hints = typing.get_type_hints(typed)
        assert list(hints) == list(table.keys)
        for key, spec in table.keys.items():
            if choices := getattr(spec.kind, "choices", None):
                assert all(repr(choice) in repr(hints[key]) for choice in choices)


def test_the_import_is_light_and_a_missing_petsc_is_explained(run_python):
    script = """
import sys
sys.modules["petsc4py"] = None
import parporo
print(sorted({"numpy", "mpi4py"} & set(sys.modules)))
try:
    parporo.Case
except parporo.InputError as error:
    print(error)
"""
    loaded, message = run_python("-c", script, ranks=None).stdout.splitlines()
    assert loaded == "[]"
    assert "petsc4py" in message and "docs/install.md" in message
