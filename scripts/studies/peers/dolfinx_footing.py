"""The footing in DOLFINx, on a box of hexahedra (W2) or on tetrahedra."""

from dolfinx_mesh import report, sample, unit_box, vector_of

# isort: split
import numpy as np
import ufl
from dolfinx import mesh
from dolfinx_linear import LinearBiot
from workloads import FOOTING_END, LAME, LOAD, MOBILITY, SHEAR, read_arguments

arguments = read_arguments()
box = unit_box(arguments, 3)


def facets(where):
    return np.sort(mesh.locate_entities_boundary(box, 2, where))


def off_centre(x):
    return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5))


top = facets(lambda x: np.isclose(x[2], 1))
walls = facets(lambda x: np.isclose(x[2], 0) | np.isclose(off_centre(x), 0.5))
footing = facets(lambda x: np.isclose(x[2], 1) & (off_centre(x) < 0.25 + 1e-9))
ds = ufl.Measure("ds", box, subdomain_data=mesh.meshtags(box, 2, footing, 1))(1)

biot = LinearBiot(box, arguments, LAME, SHEAR, MOBILITY * FOOTING_END / arguments.steps, walls, top)
load = vector_of(LOAD * biot.solid.test[2] * ds)[biot.solid.free]
displacement = np.zeros_like(load)
for _ in range(arguments.steps):
    displacement, pressure = biot.solve(load, biot.content(displacement))

fields = biot.solid.function(displacement), biot.fluid.function(biot.unit * pressure)
values = sample(*fields, arguments.points) if arguments.points else []
report(unknowns=biot.unknowns, iterations=biot.iterations, values=values)
