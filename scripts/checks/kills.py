#!/usr/bin/env -S sh -c 'exec "$(dirname "$0")/../python" "$0" "$@"'
"""SIGKILL three ranks at seeded moments, resume on 1, 2 or 4, and compare with an uninterrupted run.

Needs the test dependencies, which scripts/test installs.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from tests.output import kills


def finish(settings, directory, ranks):
    status, printed = kills.run(directory.parent, settings, ranks, "--output", directory.name, "--resume")
    assert status == 0, printed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, failures = parser.parse_args(), 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.trials):
        settings, (rank, step, place, *_), ranks = kills.plan(seed)
        with tempfile.TemporaryDirectory() as folder:
            try:
                kills.trial(Path(folder), seed, finish)
                outcome = "equal"
            except AssertionError as error:
                outcome, failures = f"FAILED: {error}", failures + 1
        time, form = settings["time"], settings["output"]["format"]
        run = f"{'adaptive' if 'tolerance' in time else 'fixed'} {time['scheme']}, {form}"
        print(f"seed {seed}: {run}; rank {rank}, step {step}, {place}; on {ranks}: {outcome}", flush=True)
    print(f"{arguments.trials - failures} passed, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
