"""The 3D waves in DOLFINx. The loads separate in time, so they are assembled once."""

from dolfinx_mesh import report, unit_box, vector_of

# isort: split
import numpy as np
import ufl
from dolfinx_linear import LinearBiot
from dolfinx_waves import THETA, Waves, strain
from workloads import history, read_arguments

arguments = read_arguments()
box = unit_box(arguments, 3)
waves = Waves(box, arguments, load_degree=2 * arguments.degree + 4)
lame, shear, mobility = (waves.material[key] for key in ("lame_lambda", "shear_modulus", "mobility"))
biot = LinearBiot(box, arguments, lame, shear, THETA * waves.step * mobility, waves.walls, waves.walls[:0])
solid, fluid = biot.solid, biot.fluid

exact = strain(waves.displacement)
stress = (lame * ufl.tr(exact) - waves.pressure) * ufl.Identity(3) + 2 * shear * exact
walls = waves.on_walls(solid.space)
force = vector_of(-ufl.dot(ufl.div(stress), solid.test) * ufl.dx(box, degree=waves.load_degree))
force -= vector_of(biot.elasticity(solid, walls))
held = vector_of(ufl.div(walls) * fluid.test * ufl.dx)
constant, rising = waves.sources(fluid.test, held)

past = [np.zeros(biot.split)]
for number in range(1, waves.steps + 1):
    # The walls move at a constant rate, so their share of the content is a constant source.
    source = -biot.unit * waves.entering(number, constant - held, rising)[fluid.free]
    known = biot.content(history(past, "bdf2")[1])
    displacement, pressure = biot.solve(number * waves.step * force[solid.free], known + source)
    past = [displacement, past[0]]

displacement = solid.function(displacement)
displacement.x.array[:] += waves.steps * waves.step * walls.x.array
errors = waves.errors(displacement, fluid.function(biot.unit * pressure))
report(unknowns=biot.unknowns, iterations=biot.iterations, **errors)
