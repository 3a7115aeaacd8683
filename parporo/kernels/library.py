"""Compile the C files for this processor, once, into a cache that any number of ranks and nodes share."""

from __future__ import annotations

import ctypes
import fcntl
import hashlib
import os
import platform
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).with_name("sweep.c")
FRONTS_SOURCE = SOURCE.with_name("fronts.c")
FLAGS = ("-O2", "-ffp-contract=fast", "-fno-tree-vectorize", "-shared", "-fPIC")
# Compilers and architectures differ in how they name the processor they run on.
TARGETS = (("-march=native",), ("-mcpu=native",), ())
COMPILERS = ("cc", "gcc", "clang")
COMPILE_SECONDS = 120


class Library(NamedTuple):
    """`sweep`, of sweep.c, takes `lanes` items at a time; `solve_chains` is the function of fronts.c."""

    sweep: Callable[..., None]
    lanes: int
    path: Path
    solve_chains: Callable[..., None]


class _NotBuilt(Exception):
    pass


def library() -> Library | None:
    """None if NumPy must do the work; `obstacle` says why. Not collective."""
    found = _load()
    return None if isinstance(found, str) else found


def obstacle() -> str:
    """Why there is no library although one is wanted; empty otherwise."""
    found = _load()
    return found if isinstance(found, str) else ""


def describe() -> str:
    if found := library():
        return f"compiled ({found.path})"
    return f"NumPy, since {obstacle() or 'PARPORO_KERNELS asks for it'}"


def cache_folder() -> Path:
    if chosen := os.environ.get("PARPORO_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "parporo", "kernels").absolute()


@cache
def _load() -> Library | str:
    if os.environ.get("PARPORO_KERNELS") == "numpy":
        return ""
    sources = SOURCE.read_bytes() + FRONTS_SOURCE.read_bytes()
    digest = hashlib.sha256(sources + repr((FLAGS, _processor())).encode()).hexdigest()
    name = f"sweep-{digest[:16]}.so"
    try:
        # A cache may be read-only, full, or on a disk that does not let programs run.
        with suppress(OSError, RuntimeError):
            return _from_cache(cache_folder() / name)
        import tempfile

        with tempfile.TemporaryDirectory(prefix="parporo-") as folder:
            return _from_cache(Path(folder, name))
    except (_NotBuilt, OSError) as error:
        return str(error)


def _processor() -> list[str]:
    """What a library built here relies on, so that unlike nodes do not share one."""
    features: list[str] = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        features = re.findall(r"^(?:flags|Features|cpu)\s*:.*", file.read(16384).partition("\n\n")[0], re.M)
    system = os.uname()
    return [system.sysname, system.machine, *(features or [platform.node()])]


def _from_cache(path: Path) -> Library:
    with suppress(OSError):
        return _open(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if os.statvfs(path.parent).f_flag & getattr(os, "ST_NOEXEC", 0):
        raise OSError(f"programs may not run from {path.parent}")
    with path.with_suffix(".lock").open("a") as lock:
        # Where there are no locks, several ranks compile, and each puts a whole file in place.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        with suppress(OSError):
            return _open(path)
        _compile(path)
    return _open(path)


def _open(path: Path) -> Library:
    loaded = ctypes.CDLL(str(path))
    loaded.sweep.restype = loaded.solve_chains.restype = None
    return Library(loaded.sweep, ctypes.c_int32.in_dll(loaded, "lane_count").value, path, loaded.solve_chains)


def _compile(path: Path) -> None:
    import subprocess

    named = [os.environ.get("CC", "").split(), *([name] for name in COMPILERS)]
    compilers = [words for words in named if words and shutil.which(words[0])]
    partial = path.with_suffix(f".{os.urandom(6).hex()}.partial")
    partial.touch()
    reason = "no C compiler was found"
    try:
        for command in ([*words, *FLAGS, *target] for words in compilers for target in TARGETS):
            try:
                command += ["-o", str(partial), str(SOURCE), str(FRONTS_SOURCE)]
                subprocess.run(
                    command,
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    check=True,
                    timeout=COMPILE_SECONDS,
                )
            except (subprocess.SubprocessError, OSError) as error:
                printed = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
                reason = f"{command[0]} failed: {(printed or str(error)).splitlines()[0]}"
            else:
                with partial.open("rb") as file:
                    os.fsync(file.fileno())
                partial.replace(path)
                return
    finally:
        partial.unlink(missing_ok=True)
    raise _NotBuilt(reason)
