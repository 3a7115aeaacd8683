"""Install and run the codes that parporo is compared with, each in an environment of its own."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from scripts.studies.common.runs import ROOT, timed


@dataclass(frozen=True)
class Peer:
    name: str
    title: str
    requirements: tuple[str, ...]
    pythons: tuple[str, ...]  # the versions its wheels are for
    uses_mpi: bool  # or else threads

    @property
    def home(self):
        return Path(sys.prefix).parent / f"peer-{self.name}"

    def install(self):
        """Whether the peer is ready, installing it if it is not."""
        stamp, log = self.home / "ready", self.home.with_suffix(".log")
        if stamp.exists():
            return True
        python = next(filter(None, map(find_python, self.pythons)), None)
        if not python:
            print(
                f"{self.title} needs Python {' or '.join(self.pythons)}, which is not here", file=sys.stderr
            )
            return False
        print(f"installing {self.title} into {self.home}", file=sys.stderr)
        pip = [self.home / "bin" / "python", "-m", "pip"]
        commands = [
            [python, "-m", "venv", "--clear", self.home],
            [*pip, "install", "--prefer-binary", *self.requirements],
        ]
        with log.open("w") as output:
            for command in commands:
                if subprocess.run(command, env=self.environment(), stdout=output, stderr=output).returncode:
                    print(f"{self.title} does not install here; see {log}", file=sys.stderr)
                    return False
        stamp.write_text(timed([*pip, "freeze"], self.environment())[1])
        return True

    def packages(self):
        return (self.home / "ready").read_text().split()

    def environment(self):
        # The wheels bring their own PETSc and MPI.
        kept = {
            name: value
            for name, value in os.environ.items()
            if name not in ("PYTHONPATH", "PETSC_DIR", "PETSC_ARCH")
        }
        return kept | {"OMP_NUM_THREADS": "1", "PATH": f"{self.home / 'bin'}{os.pathsep}{os.environ['PATH']}"}

    def run(self, workload, ranks, points=(), **options):
        """What the peer's script printed, with its whole-process `seconds`."""
        command = [
            self.home / "bin" / "python",
            ROOT / "scripts/studies/peers" / f"{self.name}_{workload}.py",
        ]
        command.append(f"--points={json.dumps(list(points))}")
        command += [f"--{name}={value}" for name, value in options.items() if value is not None]
        if self.uses_mpi:
            command = [self.home / "bin" / "mpiexec", "-n", ranks, *command]
        else:
            command.append(f"--threads={ranks}")
        seconds, output = timed(command, self.environment())
        return json.loads([line for line in output.splitlines() if line.startswith("{")][-1]) | {
            "seconds": seconds
        }


# Fastest first.
PEERS = (
    Peer("dolfinx", "DOLFINx", ("dolfinx-solver-real==0.11.*", "scipy"), ("3.12",), uses_mpi=True),
    Peer("ngsolve", "NGSolve", ("ngsolve", "numpy"), ("3.12", "3.13", "3.11"), uses_mpi=False),
)
# No peer, but it too gets an environment of its own, so that parporo's does not grow.
GMSH = Peer("gmsh", "Gmsh", ("gmsh==4.15.*", "numpy"), ("3.12", "3.13", "3.11"), uses_mpi=False)
# The peer that has a plastic law. It is installed only for that study.
OPENGEOSYS = Peer("ogs", "OpenGeoSys", ("ogs==6.5.*", "meshio"), ("3.12", "3.13", "3.11"), uses_mpi=False)


def find_python(version):
    """A working interpreter of that version, on PATH or among pyenv's."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    for python in [shutil.which(f"python{version}"), *pyenv.glob(f"versions/{version}.*/bin/python")]:
        if python and subprocess.run([python, "-c", "import ensurepip"], capture_output=True).returncode == 0:
            return python
    return None


def fastest_peer(name=None, among=PEERS):
    for peer in among:
        if name in (None, peer.name) and peer.install():
            return peer
    sys.exit("no peer could be installed")
