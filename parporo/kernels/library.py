"""Compile the C files for this processor, once, into a cache that any number of ranks and nodes share."""

from __future__ import annotations

import ctypes
import fcntl
import hashlib
import json
import os
import platform
import re
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple, TextIO

SOURCE = Path(__file__).with_name("sweep.c")
SOURCES = SOURCE, *map(SOURCE.with_name, ("fronts.c", "blocks.c", "fits.c", "dense.c"))
FLAGS = ("-O2", "-ffp-contract=fast", "-fno-tree-vectorize", "-shared", "-fPIC")
# Compilers and architectures differ in how they name the processor they run on. The generic build is slower.
TARGETS = {"native": (("-march=native",), ("-mcpu=native",)), "generic": ((),)}
COMPILERS = ("cc", "gcc", "clang")
COMPILE_SECONDS = 120
# A failure holds for the processes that start within this time, which covers the ranks of one job, or within
# this many times what it took, so that a compiler that hangs does not hold up every run.
FAILURE_SECONDS, FAILURE_FACTOR = 10.0, 10
_STARTED = time.time()


class Library(NamedTuple):
    """`sweep`, of sweep.c, takes `lanes` items at a time; `functions` has those of all the C files."""

    sweep: Callable[..., None]
    lanes: int
    path: Path
    functions: ctypes.CDLL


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
        return f"compiled{' for no particular processor' * ('-generic-' in found.path.name)} ({found.path})"
    return f"NumPy, since {obstacle() or 'PARPORO_KERNELS asks for it'}"


def forget_failures() -> None:
    """Have the next build try the compilers, however lately they have failed."""
    with suppress(OSError, RuntimeError):
        for path in cache_folder().glob("sweep-*.lock"):
            os.truncate(path, 0)


def cache_folder() -> Path:
    if chosen := os.environ.get("PARPORO_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "parporo", "kernels").absolute()


@cache
def _load() -> Library | str:
    if os.environ.get("PARPORO_KERNELS") == "numpy":
        return ""
    sources = b"".join(path.read_bytes() for path in SOURCES)
    digest = hashlib.sha256(sources + repr((FLAGS, _processor())).encode()).hexdigest()
    stem = f"sweep-{digest[:16]}"
    try:
        # A cache may be read-only, full, or on a disk that does not let programs run.
        for find_folder in (cache_folder, _node_folder):
            with suppress(OSError, RuntimeError):
                return _from_cache(find_folder() / stem)
        import tempfile

        with tempfile.TemporaryDirectory(prefix="parporo-") as folder:
            return _from_cache(Path(folder, stem))
    except (_NotBuilt, OSError) as error:
        return str(error)


def _node_folder() -> Path:
    """A cache for this user's ranks on this node. Code is loaded from it, so nobody else may write there."""
    import tempfile

    folder = Path(tempfile.gettempdir(), f"parporo-kernels-{os.geteuid()}")
    folder.mkdir(0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.geteuid() or status.st_mode & 0o077:
        raise OSError(f"{folder} is not private")
    return folder


def _processor() -> list[str]:
    """What a library built here relies on, so that unlike nodes do not share one."""
    features: list[str] = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        features = re.findall(r"^(?:flags|Features|cpu)\s*:.*", file.read(16384).partition("\n\n")[0], re.M)
    system = os.uname()
    return [system.sysname, system.machine, *(features or [platform.node()])]


def _from_cache(stem: Path) -> Library:
    """Each library is named `stem`, its kind and its checksum. The lock file holds the last failure."""
    if found := _find(stem, "native"):
        return found
    named = [os.environ.get("CC", "").split(), *([name] for name in COMPILERS)]
    compilers = [words for words in named if words and shutil.which(words[0])]
    reason = _build(stem, compilers) if compilers else "no C compiler was found"
    for kind in TARGETS:
        if found := _find(stem, kind):
            return found
    raise _NotBuilt(reason) if reason else OSError(f"the compiled kernels in {stem.parent} do not load")


def _find(stem: Path, kind: str) -> Library | None:
    """Loading a library that is cut short would crash the process, so its checksum comes first."""
    for path in stem.parent.glob(f"{stem.name}-{kind}-*.so"):
        with suppress(OSError):
            if path == _name(stem, kind, path.read_bytes()):
                return _open(path)
            path.unlink()
    return None


def _name(stem: Path, kind: str, content: bytes) -> Path:
    return stem.with_name(f"{stem.name}-{kind}-{hashlib.sha256(content).hexdigest()[:16]}.so")


def _open(path: Path) -> Library:
    loaded = ctypes.CDLL(str(path))
    loaded.sweep.restype = None
    return Library(loaded.sweep, ctypes.c_int32.in_dll(loaded, "lane_count").value, path, loaded)


def _build(stem: Path, compilers: list[list[str]]) -> str:
    """Compile the best library that is missing, and return why there is none at all, if so."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    if os.statvfs(stem.parent).f_flag & getattr(os, "ST_NOEXEC", 0):
        raise OSError(f"programs may not run from {stem.parent}")
    programs = [Path(shutil.which(words[0]) or "").resolve() for words in compilers]
    identity = repr((compilers, [(path, path.stat().st_mtime_ns) for path in programs]))
    with stem.with_suffix(".lock").open("a+") as lock:
        # Where there are no locks, several ranks compile, and each puts a whole file in place.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if _find(stem, "native"):
            return ""
        reason = _recent_failure(lock, identity)
        if reason or (reason is not None and _find(stem, "generic")):
            return reason
        began = time.time()
        reason = _compile_best(stem, compilers)
        until = time.time() + max(FAILURE_SECONDS, FAILURE_FACTOR * (time.time() - began))
        lock.truncate(0)
        if not _find(stem, "native"):
            json.dump([identity, until, reason], lock)
        return reason


def _recent_failure(lock: TextIO, identity: str) -> str | None:
    """Why the same compilers have just built nothing; empty if they built the generic library."""
    lock.seek(0)
    with suppress(ValueError, TypeError):
        theirs, until, reason = json.load(lock)
        if theirs == identity and until > _STARTED:
            return str(reason)
    return None


def _compile_best(stem: Path, compilers: list[list[str]]) -> str:
    import subprocess

    partial, reason, hung = stem.with_suffix(f".{os.urandom(6).hex()}.partial"), "", []
    try:
        for kind, words, target in _attempts(stem, compilers):
            if words in hung:
                continue
            partial.write_bytes(b"")
            try:
                subprocess.run(
                    [*words, *FLAGS, *target, "-o", str(partial), *map(str, SOURCES)],
                    stdin=subprocess.DEVNULL,
                    capture_output=True,
                    check=True,
                    timeout=COMPILE_SECONDS,
                )
                if not (content := partial.read_bytes()):
                    raise OSError("it wrote nothing")
            except (subprocess.SubprocessError, OSError) as error:
                printed = (getattr(error, "stderr", None) or b"").decode(errors="replace").strip()
                reason = f"{words[0]} failed: {(printed or str(error)).splitlines()[0]}"
                hung += [words] if isinstance(error, subprocess.TimeoutExpired) else []
            else:
                partial.replace(_name(stem, kind, content))
                return ""
    finally:
        partial.unlink(missing_ok=True)
    return "" if _find(stem, "generic") else reason


def _attempts(stem: Path, compilers: list[list[str]]) -> Iterator[tuple[str, list[str], tuple[str, ...]]]:
    """The kind, compiler and flags of each build to try, best first, down to a library that is there."""
    for kind, targets in TARGETS.items():
        if _find(stem, kind):
            return
        yield from ((kind, words, target) for words in compilers for target in targets)
