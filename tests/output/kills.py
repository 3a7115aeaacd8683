"""Kill a run at a seeded moment, resume it on other ranks, and compare it with a run left alone."""

import json
import random
import subprocess
import sys

from parporo.case import to_toml
from tests import launch
from tests.output.helpers import CASE, assert_same_results, changed

PLACES = ("checkpoint", "fields", "anywhere")


def plan(seed):
    """The case, the arguments of `faulty.kill`, and the ranks to resume on."""
    draw, place = random.Random(seed), PLACES[seed % 3]
    time = {"end": 1.0, "scheme": draw.choice(["euler", "bdf2", "sdirk3"])}
    time |= draw.choice([{"steps": 16}, {"tolerance": 0.01, "step": 0.02}])
    form = ("vtu", "vtkhdf")[seed % 2]
    settings = changed(CASE, time=time, output_format=form, output_checkpoint_every=draw.randint(1, 2))
    rank, step = draw.choice([0, 0, 0, 1, 2]), draw.randint(1, 5)
    if place == "anywhere":
        amount = draw.uniform(0, 0.03)
    else:
        amount = draw.randint(1, 3 if rank or (place, form) == ("fields", "vtu") else 40)
    return settings, [rank, step, place, amount, draw.random() < 0.7], draw.choice([1, 2, 4])


def run(folder, settings, ranks, *arguments, fault=None):
    """The exit status and all that was printed."""
    (folder / "case.toml").write_text(to_toml(settings))
    module = ["tests.output.faulty", json.dumps(fault)] if fault else ["parporo"]
    command = [sys.executable, "-m", *module, "case.toml", *arguments]
    process = launch.start(command, ranks, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    try:
        printed = process.communicate(timeout=120)[0]
    finally:
        launch.stop(process)
    return process.returncode, printed


def trial(folder, seed, finish):
    """`finish(settings, directory, ranks)` resumes a directory, or begins it, and runs to the end."""
    settings, fault, ranks = plan(seed)
    status, printed = run(folder, settings, 3, "--output", "killed", fault=["kill", *fault])
    assert status not in (0, 1, 2, 3, 75) and not (folder / "killed" / "summary.json").exists(), printed
    finish(settings, folder / "killed", ranks)
    finish(settings, folder / "whole", 1)
    assert_same_results(folder / "killed", folder / "whole")
    assert not [path for path in folder.rglob("*") if path.suffix in (".partial", ".journal", ".damaged")]
