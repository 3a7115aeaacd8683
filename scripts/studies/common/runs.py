"""Run parporo as a user does, and present the results."""

import argparse
import json
import os
import platform
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
EXAMPLES = ROOT / "parporo" / "examples"


def timed(command, environment=None):
    """(whole-process seconds, standard output) of a command. Its failure ends the study."""
    command = list(map(str, command))
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        printed = (done.stdout[-1000:] + done.stderr[-3000:]).strip()
        sys.exit(f"{shlex.join(command)}\nended with status {done.returncode}:\n{printed}")
    return time.perf_counter() - start, done.stdout


def case_arguments(case, folder, settings):
    """parporo's arguments for a run without field files or checkpoints. `settings` are KEY=VALUE strings."""
    pairs = (("--set", setting) for setting in ["output.every=0", "output.checkpoint_every=0", *settings])
    return [str(case), "--output", str(folder), *(word for pair in pairs for word in pair)]


def run_parporo(ranks, arguments):
    """The whole-process seconds of `scripts/run -n RANKS ARGUMENTS`."""
    return timed([ROOT / "scripts" / "run", "-n", ranks, *arguments])[0]


def read_summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def is_finished(folder):
    return Path(folder, "summary.json").exists() and read_summary(folder)["status"] == "finished"


def write_json(path, data):
    """Write atomically, so that an interrupted study leaves no half file."""
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(data, indent=1) + "\n")
    partial.replace(path)


def table(rows):
    """A Markdown table of dictionaries that have the same keys."""
    cells = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells) + "\n"


def machine():
    """The processor and its core count, to be kept with any timing."""
    information = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", information.read_text()) if information.exists() else None
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"


def positive(text):
    """An argparse type."""
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)
