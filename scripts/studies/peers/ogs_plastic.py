"""W3 in OpenGeoSys: HYDRO_MECHANICS on Hex20/Hex8, with MFront's MohrCoulombAbboSloan.

The wheel has OpenMP and Eigen's solvers, but neither MPI nor Pardiso. The settings are the fastest of those
tried on one thread, with a cohesion of 130 to 140:

- Solvers, at 6³. BiCGSTAB won, and is much the same with scaling, a diagonal preconditioner or both.
  BiCGSTABL took 1.5 times as long, IDRSTABL 2, IDRS 3 and GMRES(100) 4. ILUT and SparseLU were stopped when
  the run had taken 5 times as long. Keeping the Jacobian for two iterations was slower.
- Linear tolerances of 1e-2, 1e-3 and 1e-4, at 8³, took 46, 38 and 31 solves. All three give the answers of a
  tolerance 1,000 times tighter to 3e-8.
- 2³ Gauss points halve the assembly's time against 3³, and move the settlement at 8³ by 0.7%.

Rounding the yield surface ten times less moves the answers by under 0.02%.
"""

import json
import os
import re
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import meshio
import numpy as np
from workloads import (
    COHESION,
    DILATION_ANGLE,
    FOOTING_END,
    FRICTION_ANGLE,
    LAME,
    LOAD,
    MOBILITY,
    POISSON,
    PRESSURE_UNIT,
    SHEAR,
    YOUNG,
    read_arguments,
)

# A quadratic hexahedron's nodes in VTK's order, in half cells.
CORNERS = np.array([(x, y, z) for z in (0, 2) for x, y in ((0, 0), (2, 0), (2, 2), (0, 2))])
EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
NODES = np.vstack([CORNERS, CORNERS[np.array(EDGES)].sum(axis=1) // 2])
# The corners of its faces, anticlockwise from outside, by (axis, whether it is the upper face).
FACES = {
    (0, False): [0, 4, 7, 3],
    (0, True): [1, 2, 6, 5],
    (1, False): [0, 1, 5, 4],
    (1, True): [2, 3, 7, 6],
    (2, False): [0, 3, 2, 1],
    (2, True): [4, 5, 6, 7],
}
TOP = (2, True)

GAUSS_POINTS = 2  # along each side of a cell
TRANSITION_ANGLE = 29  # the surface is rounded from this Lode angle to the edge, which is at 30 degrees
APEX_ROUNDING = 0.01  # as a share of the cohesion
LINEAR_TOLERANCE = 1e-4
PLASTIC_STRAIN_FLOOR = 1e-9  # far above round-off, and far below the strains of 1e-2

arguments = read_arguments()


class Grid:
    """The unit cube's quadratic hexahedra. Corners come first among the nodes, as OpenGeoSys needs."""

    def __init__(self, cells):
        lattice = np.indices((2 * cells + 1,) * 3).reshape(3, -1).T
        odd = (lattice % 2).sum(axis=1)
        nodes = np.vstack([lattice[odd == 0], lattice[odd == 1]])
        self.numbers = np.full((2 * cells + 1,) * 3, -1)
        self.numbers[tuple(nodes.T)] = np.arange(len(nodes))
        self.places = np.indices((cells,) * 3).reshape(3, -1).T
        self.cells = self.numbers[tuple((2 * self.places[:, None] + NODES).transpose(2, 0, 1))]
        self.points = nodes / (2 * cells)
        self.unknowns = 3 * len(nodes) + (cells + 1) ** 3

    def write(self, folder):
        meshio.write(folder / "bulk.vtu", meshio.Mesh(self.points, [("hexahedron20", self.cells)]))
        sides = {
            (axis, upper): self.places[:, axis] == upper * (arguments.cells - 1) for axis, upper in FACES
        }
        top = sides.pop(TOP)
        loaded = (abs((self.places[:, :2] + 0.5) / arguments.cells - 0.5) < 0.25).all(axis=1)
        for name, chosen in {"walls": sides, "top": {TOP: top}, "footing": {TOP: top & loaded}}.items():
            self.write_boundary(folder / f"{name}.vtu", chosen)

    def write_boundary(self, path, sides):
        """`sides` has a mask of the cells for each key of FACES that it uses."""
        middles = {frozenset(edge): 8 + number for number, edge in enumerate(EDGES)}
        faces = []
        for side, chosen in sides.items():
            loop = FACES[side]
            local = loop + [middles[frozenset(edge)] for edge in zip(loop, np.roll(loop, -1))]
            faces.append(self.cells[chosen][:, local])
        nodes, faces = np.unique(np.vstack(faces), return_inverse=True)
        parents = np.concatenate([np.flatnonzero(chosen) for chosen in sides.values()])
        meshio.Mesh(
            self.points[nodes],
            [("quad8", faces.reshape(-1, 8))],
            point_data={"bulk_node_ids": nodes.astype(np.uint64)},
            cell_data={"bulk_element_ids": [parents.astype(np.uint64)]},
        ).write(path)

    def node_at(self, point):
        (node,) = np.flatnonzero(np.isclose(self.points, point).all(axis=1))
        return node


def xml(**children):
    """Elements, from text, from a dictionary of their children, or from a list of either to repeat one."""
    return "".join(
        f"<{tag}>{xml(**item) if isinstance(item, dict) else item}</{tag}>"
        for tag, value in children.items()
        for item in (value if isinstance(value, list) else [value])
    )


def constants(**values):
    return {
        "property": [{"name": name, "type": "Constant", "value": value} for name, value in values.items()]
    }


def condition(mesh, kind, component, parameter):
    return {"mesh": mesh, "type": kind, "component": component, "parameter": parameter}


def convergence_criterion(step):
    """Residuals relative to the load's norm, with the fluid's turned into a force.

    OpenGeoSys solves once more after the residual has passed, so that solve is credited with its tolerance.
    """
    width = 1 / arguments.cells
    force = arguments.tolerance / LINEAR_TOLERANCE * abs(LOAD) * width / 2
    flow = force * width / (PRESSURE_UNIT * step)
    return {
        "type": "PerComponentResidual",
        "norm_type": "NORM2",
        "abstols": f"{flow} {force} {force} {force}",
    }


def project():
    step = FOOTING_END / arguments.steps
    law = {
        "YoungModulus": YOUNG,
        "PoissonRatio": POISSON,
        "Cohesion": COHESION,
        "FrictionAngle": FRICTION_ANGLE,
        "DilatancyAngle": DILATION_ANGLE,
        "TransitionAngle": TRANSITION_ANGLE,
        "TensionCutOffParameter": APEX_ROUNDING * COHESION,
    }
    process = {
        "name": "footing",
        "type": "HYDRO_MECHANICS",
        "integration_order": GAUSS_POINTS,
        "constitutive_relation": {
            "type": "MFront",
            "behaviour": "MohrCoulombAbboSloan",
            "material_properties": "".join(
                f'<material_property name="{name}" parameter="{name}"/>' for name in law
            ),
        },
        "process_variables": {"displacement": "displacement", "pressure": "pressure"},
        "secondary_variables": "",
        "specific_body_force": "0 0 0",
    }
    # A Biot coefficient of 1 and a constant density leave no storage.
    medium = {
        "phases": {
            "phase": [
                {"type": "AqueousLiquid", "properties": constants(viscosity=1, density=1)},
                {"type": "Solid", "properties": constants(density=1)},
            ]
        },
        "properties": constants(
            permeability=MOBILITY, porosity=0.3, biot_coefficient=1, reference_temperature=293.15
        ),
    }
    stepping = xml(
        nonlinear_solver="newton",
        convergence_criterion=convergence_criterion(step),
        time_discretization={"type": "BackwardEuler"},
        time_stepping={
            "type": "FixedTimeStepping",
            "t_initial": 0,
            "t_end": FOOTING_END,
            "timesteps": {"pair": {"repeat": arguments.steps, "delta_t": step}},
        },
    )
    output = {
        "type": "VTK",
        "prefix": "step",
        "suffix": "_{:timestep}",
        "data_mode": "Binary",
        "compress_output": "false",
        "timesteps": {"pair": {"repeat": 1, "each_steps": arguments.steps}},
        "variables": {"variable": ["displacement", "pressure", "sigma_ip", "epsilon_ip"]},
    }
    parameters = [
        {"name": name, "type": "Constant", "values": value}
        for name, value in (law | {"zero": 0, "at_rest": "0 0 0", "full_load": LOAD}).items()
    ]
    parameters.append({"name": "load", "type": "CurveScaled", "curve": "ramp", "parameter": "full_load"})
    # The load at a step's end is the ramp's mean over that step, which is what parporo applies.
    ramp = {"name": "ramp", "coords": f"0 {step / 2} {FOOTING_END + step / 2}", "values": "0 0 1"}
    held = [condition("walls", "Dirichlet", component, "zero") for component in range(3)]
    variables = [
        {
            "name": "displacement",
            "components": 3,
            "order": 2,
            "initial_condition": "at_rest",
            "boundary_conditions": {
                "boundary_condition": [*held, condition("footing", "Neumann", 2, "load")]
            },
        },
        {
            "name": "pressure",
            "components": 1,
            "order": 1,
            "initial_condition": "zero",
            "boundary_conditions": {"boundary_condition": condition("top", "Dirichlet", 0, "zero")},
        },
    ]
    newton = {"name": "newton", "type": "Newton", "max_iter": 50, "linear_solver": "linear"}
    eigen = {
        "solver_type": "BiCGSTAB",
        "precon_type": "DIAGONAL",
        "scaling": "true",
        "error_tolerance": LINEAR_TOLERANCE,
        "max_iteration_step": 20000,
    }
    return xml(
        OpenGeoSysProject={
            "meshes": {"mesh": [f"{name}.vtu" for name in ("bulk", "walls", "top", "footing")]},
            "processes": {"process": process},
            "media": {"medium": medium},
            "time_loop": {"processes": f'<process ref="footing">{stepping}</process>', "output": output},
            "parameters": {"parameter": parameters},
            "curves": {"curve": ramp},
            "process_variables": {"process_variable": variables},
            "nonlinear_solvers": {"nonlinear_solver": newton},
            "linear_solvers": {"linear_solver": {"name": "linear", "eigen": eigen}},
        }
    )


def yielded_share(fields):
    """The share of the volume whose strain is not all elastic, by the Gauss rule."""
    stress, strain = (fields[name].reshape(-1, 6) for name in ("sigma_ip", "epsilon_ip"))
    elastic = 2 * SHEAR * strain
    elastic[:, :3] += LAME * strain[:, :3].sum(axis=1, keepdims=True)
    yielded = np.linalg.norm(stress - elastic, axis=1) > PLASTIC_STRAIN_FLOOR * YOUNG
    line = np.polynomial.legendre.leggauss(GAUSS_POINTS)[1] / 2
    weights = np.einsum("i,j,k", line, line, line).ravel()
    return float((yielded.reshape(-1, len(weights)) @ weights).mean())


def main():
    grid = Grid(arguments.cells)
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OGS_ASM_THREADS"), str(arguments.threads))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        grid.write(folder)
        (folder / "footing.prj").write_text(project())
        command = [Path(sys.executable).with_name("ogs"), "footing.prj"]
        done = subprocess.run(command, cwd=folder, env=os.environ | threads, capture_output=True, text=True)
        if done.returncode:
            sys.exit(f"OpenGeoSys failed:\n{done.stdout[-2000:]}{done.stderr[-1000:]}")
        last = meshio.read(folder / f"step_{arguments.steps}.vtu")
    nodes = [grid.node_at(point) for point in arguments.points]
    displacement, pressure = last.point_data["displacement"], last.point_data["pressure"].ravel()
    iterations = [int(count) for count in re.findall(r"iteration: (\d+)/", done.stdout)]
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    report = {
        "unknowns": grid.unknowns,
        "solves": len(iterations),
        "iterations": sum(iterations),
        "values": [{"displacement": displacement[n].tolist(), "pressure": pressure[n]} for n in nodes],
        "yielded": yielded_share(last.field_data),
        "memory": usage.ru_maxrss / 1024,
        "cpu_seconds": usage.ru_utime + usage.ru_stime,
    }
    print(json.dumps(report))


main()
