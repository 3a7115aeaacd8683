"""`python -m tests.output.faulty FAULT ARGUMENTS`: parporo's command line, with a fault put in.

FAULT is JSON: the name of one of the functions here, and its arguments.
"""

import json
import os
import signal
import sys
import threading

from parporo import stack
from parporo.cli.main import main


def at_step(number, action):
    """Act as the solver starts on a step."""
    from parporo.stepping.stepper import Stepper

    advance = Stepper.advance

    def advance_after_acting(stepper):
        if stepper.state.step + 1 == number:
            action()
        return advance(stepper)

    Stepper.advance = advance_after_acting


def exception(comm, rank, step):
    at_step(step, lambda: 1 / (comm.rank - rank))


def signal_to_rank(comm, rank, step, name):
    at_step(step, lambda: comm.rank == rank and os.kill(os.getpid(), signal.Signals[name]))


def kill(comm, rank, step, place, amount, everyone):
    """From a step on: after `amount` seconds, or at that many writes of a checkpoint or of fields."""
    from parporo.output.restart import Checkpoints
    from parporo.output.series import FieldSeries

    others = [pid for pid in comm.allgather(os.getpid()) if everyone and pid != os.getpid()]
    left, inside = amount, False

    def die():
        for pid in (*others, os.getpid()):
            os.kill(pid, signal.SIGKILL)

    def counted(call):
        def count_down(*arguments):
            nonlocal left
            left -= inside
            if inside and not left:
                if call.__name__ == "pwrite":
                    call(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
                die()
            return call(*arguments)

        return count_down

    def arm():
        if place == "anywhere":
            return threading.Timer(amount, die).start()
        owner = {"checkpoint": Checkpoints, "fields": FieldSeries}[place]
        write = owner.write

        def watched(*arguments):
            nonlocal inside
            inside = True
            result = write(*arguments)
            inside = False
            return result

        owner.write = watched
        for name in ("pwrite", "fsync", "replace", "unlink"):
            setattr(os, name, counted(getattr(os, name)))

    if comm.rank == rank:
        at_step(step, arm)


if __name__ == "__main__":
    stack.prepare()
    name, *arguments = json.loads(sys.argv.pop(1))
    globals()[name](stack.start(), *arguments)
    sys.exit(main())
