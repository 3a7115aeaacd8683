"""The classical benchmarks in closed form, and the shipped examples held against them."""

from pathlib import Path

# The command line reads this before MPI starts, so this module imports nothing heavy.
EXAMPLES = Path(__file__).parent.parent / "examples"
