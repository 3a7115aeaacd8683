"""A case, from its file or from a dictionary, as a problem and a distributed mesh."""

from parporo.case.build import BuiltCase, build_case
from parporo.case.settings import assign, read_settings, to_toml

__all__ = ["BuiltCase", "assign", "build_case", "read_settings", "to_toml"]
