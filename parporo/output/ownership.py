"""Which files a run wrote. Other programs use names like summary.json too, so the content decides."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

SUMMARY, RECORD, CASE = "summary.json", "run.json", "resolved-case.toml"
PIECES = "fields"
# With [refine]. The folder holds the results of the pass before, until the present one has ended.
REFINED_MESH, PASSES, PREVIOUS_PASS = "refined-mesh.h5", "refinement.json", "previous-pass"
PIECE = re.compile(r"step-(\d+)(-\d+\.vtu|\.pvtu)")
FAULT_INDEX, FAULT_PIECE = "faults.pvd", re.compile(r"faults-(\d+)\.vtu")
# The kinds of file that stand in `PIECES`.
PIECE_KINDS = PIECE.pattern, FAULT_PIECE.pattern
# Enough for the part of each file that tells it from another program's.
_START_BYTES = 1024
_HDF5 = b"\x89HDF\r\n\x1a\n"


def _begins(pattern: bytes) -> Callable[[Path], bool]:
    return lambda path: bool(re.match(pattern, _start(path), re.DOTALL))


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)


def _holds(*names: str) -> Callable[[Path], bool]:
    """An HDF5 file that cannot be opened is taken for ours if it stands beside our record."""

    def holds(path: Path) -> bool:
        from parporo.output.hdf5 import reading

        if not _start(path).startswith(_HDF5):
            return False
        try:
            with reading(path) as root:
                return all(name in root or name in root.attrs for name in names)
        except (OSError, KeyError, RuntimeError, ValueError):
            return is_result(path.with_name(RECORD))

    return holds


def _is_summary(path: Path) -> bool:
    summary = json.loads(path.read_bytes())
    ended = summary["status"] in ("finished", "stopped", "failed")
    return ended and {"ranks", "steps", "time"} <= set(summary)


def _is_record(path: Path) -> bool:
    launch = json.loads(path.read_bytes())["launches"][-1]
    return {"command", "ranks", "first_step", "versions"} <= set(launch)


def _is_case(path: Path) -> bool:
    return b'\n[output]\ndirectory = "."\n' in path.read_bytes()


_VTK = rb'<\?xml [^>]*>\n<VTKFile type="\w+" version="1\.0" byte_order="\w+" header_type="UInt64">\n'
# Checkpoints come first, so that a kill in mid-move cannot leave one without its histories.
RESULT_FILES: dict[str, Callable[[Path], bool]] = {
    r"checkpoint-\d+(\.\d+)?\.h5": _holds("header", "header_crc32"),
    r"checkpoint-\d{6,}(\.\d+)?\.damaged": lambda path: is_result(path.with_name(RECORD)),
    r"refinement\.json": lambda path: {"pass", "passes", "given"} <= set(json.loads(path.read_bytes())),
    r"refined-mesh\.h5": _begins(b"parporo mesh\n"),
    r"summary\.json": _is_summary,
    r"run\.json": _is_record,
    r"resolved-case(\.\d+)?\.toml": _is_case,
    r"fields(\.\d+)?\.pvd": _begins(
        _VTK + rb'<Collection>\n(</Coll|<DataSet [^>]* file="fields/step-\d+\.pvtu")'
    ),
    r"faults(\.\d+)?\.pvd": _begins(
        _VTK + rb'<Collection>\n(</Coll|<DataSet [^>]* file="fields/faults-\d+\.vtu")'
    ),
    r"fields(\.\d+)?\.vtkhdf": _holds("VTKHDF", "parporo"),
    r"fields\.vtkhdf\.journal": _begins(rb'\[\[\d+, "[0-9a-f]'),
    r"probes(\.\d+)?\.csv": _begins(rb'step,time,"?displacement_x\['),
    r"boundaries(\.\d+)?\.csv": _begins(rb'step,time,"?force_x\['),
    r"wells(\.\d+)?\.csv": _begins(rb'step,time,"?rate\['),
    r"balance(\.\d+)?\.csv": _begins(rb"step,time,stored,injected,drained,"),
    r"faults(\.\d+)?\.csv": _begins(rb'step,time,"?area\['),
    r"line-.*\.csv": _begins(rb"step,time,distance,x,y,(z,)?displacement_x,"),
    PIECE.pattern: _begins(_VTK + rb'.*PointData Scalars="pressure" Vectors="displacement">\n'),
    FAULT_PIECE.pattern: _begins(_VTK + rb'.*<CellData Scalars="coulomb_stress" Vectors="slip">\n'),
}


def kind_of(name: str) -> str | None:
    """The key of `RESULT_FILES` that a file's name matches, if any."""
    return next((pattern for pattern in RESULT_FILES if re.fullmatch(pattern, name)), None)


def is_result(path: Path) -> bool:
    """Whether a run wrote it. An empty file beside our record counts, as a machine's failure leaves such."""
    with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        if (kind := kind_of(path.name)) and path.is_file():
            if path.name != RECORD and not path.stat().st_size:
                return is_result(path.parents[kind in PIECE_KINDS] / RECORD)
            return RESULT_FILES[kind](path)
    return False


def is_history(path: Path) -> bool:
    """A table of the user's may have the name of one of ours, but not its heading."""
    return path.is_file() and _start(path).startswith(b"step,time,")
