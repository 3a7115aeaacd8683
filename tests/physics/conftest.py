import pytest

from parporo.case import build_case


@pytest.fixture
def build(comm):
    """`build(mesh=None, **tables)` gives a Simulation, which is closed when the test ends."""
    from parporo.simulation import Analysis

    made = []

    def build(mesh=None, **tables):
        if isinstance(mesh, dict):
            mesh, tables["mesh"] = None, mesh
        case = build_case(comm, {"time": {"end": 1.0, "steps": 1}, **tables}, mesh)
        made.append(Analysis(case.problem, case.mesh))
        return made[-1]

    yield build
    for simulation in made:
        simulation.close()


@pytest.fixture
def solve(build):
    """`build`, and run to the end."""

    def solve(*mesh, **tables):
        simulation = build(*mesh, **tables)
        simulation.run()
        return simulation

    return solve


@pytest.fixture(params=["direct", "fieldsplit"])
def solver(request):
    """A `[solver]` table for each linear solver."""
    return {"linear": request.param, "tolerance": 1e-11}
