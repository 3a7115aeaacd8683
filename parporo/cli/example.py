"""`parporo example`: list the shipped cases, or copy one out."""

from __future__ import annotations

import shlex
from argparse import Namespace

from parporo.benchmarks import EXAMPLES
from parporo.errors import InputError
from parporo.files import writing
from parporo.spelling import nearest


def example(arguments: Namespace) -> int:
    texts = {path.stem: path.read_text(encoding="utf-8") for path in sorted(EXAMPLES.glob("*.toml"))}
    if arguments.name is None:
        for name, text in texts.items():
            print(f"{name:{max(map(len, texts)) + 2}}{text.splitlines()[0].lstrip('# ')}")
        print("\n`parporo example NAME` copies one to this directory.")
        return 0
    name = arguments.name.removesuffix(".toml")
    if name not in texts:
        raise InputError(f"there is no example {name!r}{nearest(name, texts)}")
    # Tables and meshes that the case names come with it.
    sources = [
        EXAMPLES / f"{name}.toml",
        *(path for path in EXAMPLES.iterdir() if f'"{path.name}"' in texts[name]),
    ]
    copies = {arguments.output / source.name: source.read_bytes() for source in sources}
    with writing(arguments.output):
        for target, content in copies.items():
            if target.exists() and target.read_bytes() != content:
                raise InputError(
                    f"{target} exists and differs from the example; move it, or use --output DIR"
                )
        arguments.output.mkdir(parents=True, exist_ok=True)
        for target, content in copies.items():
            target.write_bytes(content)
            print(f"wrote {target}")
    case = shlex.quote(str(next(iter(copies))))
    print(f"Run it with: scripts/run -n 2 {case}\nor, if installed: mpiexec -n 2 python -m parporo {case}")
    return 0
