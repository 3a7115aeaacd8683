"""pyproject.toml against what the source imports."""

import ast
import re
import sys
import tomllib
from collections import Counter

from tests.launch import ROOT

# Read as text, since some imports are in scripts that run in a child process.
IMPORT = re.compile(
    r"^ *(?:import (\w+)[\w.]*(?: as \w+)?(?: +#.*)?$|from (\w+)[\w.]* import )", re.MULTILINE
)


def modules(requirements):
    return {re.match(r"[\w-]+", line)[0].lower().replace("-", "_") for line in requirements}


def test_the_dependencies_are_what_the_source_imports():
    source = "\n".join(path.read_text(encoding="utf-8") for path in (ROOT / "parporo").rglob("*.py"))
    imported = {"".join(names).lower() for names in IMPORT.findall(source)}
    outside = imported - {name.lower() for name in sys.stdlib_module_names} - {"parporo"}
    outside -= {"mpl_toolkits"}  # It comes with matplotlib.
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    required = modules(project["dependencies"])
    extras = project["optional-dependencies"]
    optional = modules(line for name in extras.keys() - {"test", "lint"} for line in extras[name])
    assert required <= outside <= required | optional


def test_no_class_name_occurs_twice():
    trees = (ast.parse(path.read_bytes()) for path in (ROOT / "parporo").rglob("*.py"))
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
