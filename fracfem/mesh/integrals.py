"""The weak form, in UFL.

With w = u a³ exp(−ψ)/q, where ∇ψ is the drift χ∇S + F, the equation reads

    ∫ (∂ρ/∂t + θρ − f) v dx + ∫ (q² exp(ψ)/a²) ∇w·∇v dx + ∫ (leak·u − influx) v ds = 0.

The first and last integrands are taken at the vertices. The mobility is averaged along each edge,
which makes this the edge-averaged finite element method of Xu and Zikatanov. What is left of each
integral then depends on the mesh alone, and is assembled here, once; `fem.flux` has the rest.
"""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import meshtags

from fracfem.arrays import Array
from fracfem.runtime import compiling, form_options


class Integrals:
    """The three integrals, over any set of cells. Every method is collective.

    Results hold this rank's cells only: at a shared node, each rank has its own part.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self._mesh = space.mesh
        self._within = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        w, self._v = ufl.TrialFunction(space), ufl.TestFunction(space)
        # Vertex quadrature keeps rectangles and boxes of any shape from coupling the wrong way.
        vertices = {"quadrature_rule": "vertex", "quadrature_degree": 1}
        simplex = space.mesh.ufl_cell().is_simplex
        dx = ufl.dx(metadata={"quadrature_degree": 2} if simplex else vertices)
        self._storage = _compiled(self._within * self._v * ufl.dx(degree=4))
        self._transport = _compiled(self._within * ufl.inner(ufl.grad(w), ufl.grad(self._v)) * dx)

    def _select(self, cells: Array) -> None:
        self._within.x.array[self._within.function_space.dofmap.list[:, 0]] = cells

    def storage(self, cells: Array) -> Array:
        """∫ v dx: the volume that each node stands for."""
        self._select(cells)
        return fem.assemble_vector(self._storage).array.copy()

    def transport(self, cells: Array) -> la.MatrixCSR:
        """∫ ∇w·∇v dx: off the diagonal, minus the conductance of each edge."""
        self._select(cells)
        return fem.assemble_matrix(self._transport)

    def wall(self, cells: Array, facets: Array) -> Array:
        """∫ v ds: the share of these facets that each node stands for."""
        self._select(cells)
        tags = meshtags(self._mesh, self._mesh.topology.dim - 1, np.sort(facets), 1)
        ds = ufl.Measure("ds", domain=self._mesh, subdomain_data=tags)
        form = _compiled(self._within * self._v * ds(1, degree=4))
        return fem.assemble_vector(form).array.copy()


def _compiled(form: ufl.Form) -> fem.Form:
    with compiling():
        return fem.form(form, jit_options=form_options())
