"""Meshes and systems in DOLFINx: stiff steps, steady problems, a heat loop and HDG."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI
from petsc4py import PETSc

from ...core.inner import destroy, supplied
from ...frontends.attached import matrix_free
from ...frontends.dolfinx.forms import elements_from_form
from ..runs import Options
from ..sizes import PERTURBATION

#: Lame's first parameter, where the shear modulus is 1. Poisson's ratio is then 0.3.
LAME = 1.5
#: The heat loop's initial state and its source are bumps, exp(-BUMP_DECAY r^2). The source has this height.
BUMP_DECAY = 50
SOURCE_HEIGHT = 100
#: The source goes round a circle of this radius, once in so many steps.
SOURCE_RADIUS = 0.15
SOURCE_PERIOD = 300


def unit_mesh(dim: int, n: int, comm: MPI.Intracomm) -> Any:
    """Return a unit square or cube, perturbed in the same way on any number of ranks."""
    create: Any = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[dim]
    domain = create(comm, *[n] * dim)
    points = domain.geometry.x[:, :dim]
    shifts = np.random.default_rng(0).uniform(-1, 1, ((n + 1) ** dim, dim))
    may_move = np.abs(points - 0.5) < 0.5 - 0.5 / n  # vertices stay in the faces that they are in
    points += PERTURBATION / n * shifts[domain.geometry.input_global_indices] * may_move
    return domain


def size_of(space: Any) -> int:
    """Return the DOFs of a space, on all ranks."""
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def zero_on_one_side(space: Any) -> Any:
    """Return the condition of zero on the side x = 0."""
    facet_dim = space.mesh.topology.dim - 1
    side = mesh.locate_entities_boundary(space.mesh, facet_dim, lambda x: x[0] < 1e-9)
    return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, facet_dim, side))


@dataclass
class System:
    """A compiled bilinear form or its blocks, and the conditions. `modes` are the rigid-body modes of elasticity."""

    form: Any
    bcs: list[Any]
    #: Whether each of this rank's rows takes a load.
    is_loaded: np.ndarray
    modes: PETSc.NullSpace | None = None
    is_positive: bool = True

    def assemble(self, options: Options) -> PETSc.Mat:
        """Return a new matrix, of the type that a solver's parameters ask for. Only an assembled one has the modes."""
        if options.get("mat_type") == "matfree":
            return matrix_free(elements_from_form(self.form, self.bcs, None))
        matrix = fem_petsc.assemble_matrix(self.form, bcs=self.bcs)
        matrix.assemble()
        if self.is_positive:
            matrix.setOption(PETSc.Mat.Option.SPD, True)
        if self.modes is not None and options["pc_type"] == "gamg":
            matrix.setNearNullSpace(self.modes)
        return matrix

    def random_load(self, number: int) -> np.ndarray:
        """Return this rank's part of a member of a seeded sequence of unrelated loads."""
        rng = np.random.default_rng([MPI.COMM_WORLD.rank, number])
        return self.is_loaded * rng.standard_normal(len(self.is_loaded))


@contextlib.contextmanager
def new_ksp(options: Options, prefix: str = "") -> Iterator[PETSc.KSP]:
    """Yield a KSP without an operator, and destroy it afterwards. The command line's options win over the given."""
    with supplied(prefix, {name: value for name, value in options.items() if name != "mat_type"}):
        ksp = PETSc.KSP().create(MPI.COMM_WORLD)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setFromOptions()
        yield ksp
        ksp.destroy()


def stiff_space(family: str, degree: int, domain: Any) -> Any:
    """Return a space of one of Basix's families, or for "elasticity" that of the displacements."""
    if family == "elasticity":
        return fem.functionspace(domain, ("Lagrange", degree, (domain.topology.dim,)))
    return fem.functionspace(domain, (family, degree))


def _stiffness(family: str, u: Any, v: Any) -> Any:
    if family == "elasticity":
        return 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) + LAME * ufl.inner(ufl.div(u), ufl.div(v))
    derivative = {"N1curl": ufl.curl, "RT": ufl.div}.get(family, ufl.grad)
    return ufl.inner(derivative(u), derivative(v))


def _owned(space: Any) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def _is_free(space: Any, bc: Any) -> np.ndarray:
    """Return whether each of this rank's rows is outside a condition."""
    is_free = np.ones(_owned(space), bool)
    dofs, owned = bc.dof_indices()
    is_free[dofs[:owned]] = False
    return is_free


def _rigid_body_modes(space: Any) -> PETSc.NullSpace:
    dim = space.mesh.topology.dim
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dim]
    coordinates = PETSc.Vec().createWithArray(points.flatten(), bsize=dim, comm=space.mesh.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)


def stiff_system(space: Any, family: str, dt: float) -> System:
    """Return mass + dt stiffness with one side fixed. An infinite step gives the stiffness alone."""
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    integrand = _stiffness(family, u, v)
    if math.isfinite(dt):
        integrand = ufl.inner(u, v) + fem.Constant(space.mesh, PETSc.ScalarType(dt)) * integrand

    bc = zero_on_one_side(space)
    system = System(fem.form(integrand * ufl.dx), [bc], _is_free(space, bc))
    if family == "elasticity":
        system.modes = _rigid_body_modes(space)
    return system


@dataclass
class HeatLoop:
    """A system, its assembled matrix, and this rank's part of each load of a time loop."""

    system: System
    matrix: PETSc.Mat
    loads: list[np.ndarray] = field(default_factory=list)

    def new_ksp(self, options: Options, prefix: str) -> contextlib.AbstractContextManager[PETSc.KSP]:
        """Yield a KSP without an operator, and destroy it afterwards."""
        return new_ksp(options, prefix)

    def assemble(self, options: Options) -> PETSc.Mat:
        """Return a new matrix, of the type that a solver's parameters ask for."""
        return self.system.assemble(options)


def _bump(points: np.ndarray, step: int) -> np.ndarray:
    angle = 2 * math.pi * step / SOURCE_PERIOD
    centre = 0.5 + SOURCE_RADIUS * np.array([math.sin(angle), -math.cos(angle), 0])
    return np.exp(-BUMP_DECAY * ((points - centre[: points.shape[1]]) ** 2).sum(axis=1))


def heat_loop(space: Any, dt: float, steps: int, direct: Options) -> HeatLoop:
    """Run the heat equation by backward Euler with a direct solver, and return its loads.

    The source moves as far in a step of any length. Otherwise a loop of long steps would be steady almost at once.
    """
    system = stiff_system(space, "Lagrange", dt)
    loop = HeatLoop(system, system.assemble(direct))
    mass = fem_petsc.assemble_matrix(fem.form(ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx))
    mass.assemble()

    points = space.tabulate_dof_coordinates()[: _owned(space), : space.mesh.topology.dim]
    u, load = loop.matrix.createVecs()
    u.array[:] = _bump(points, 0)
    with new_ksp(direct, "petsc_bras_recording_") as ksp:
        ksp.setOperators(loop.matrix)
        for step in range(1, steps + 1):
            u.array[:] += dt * SOURCE_HEIGHT * _bump(points, step)
            mass.mult(u, load)
            load.array[:] *= system.is_loaded
            loop.loads.append(load.array_r.copy())
            ksp.solve(load, u)
    destroy(mass, u, load)
    return loop


def hdg_spaces(degree: int, domain: Any) -> tuple[Any, Any, Any]:
    """Return the space of the cells, that of the traces on a submesh of all facets, and that submesh's entity map."""
    facet_dim = domain.topology.dim - 1
    domain.topology.create_entities(facet_dim)
    facets = domain.topology.index_map(facet_dim)
    all_facets = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    submesh, entity_map, *_ = mesh.create_submesh(domain, facet_dim, all_facets)
    return fem.functionspace(domain, ("DG", degree)), fem.functionspace(submesh, ("DG", degree)), entity_map


def hdg_system(degree: int, domain: Any) -> System:
    """Return Poisson's equation by the two-field interior-penalty HDG method, with zero on the boundary."""
    cells, traces, entity_map = hdg_spaces(degree, domain)
    dim = domain.topology.dim
    owned_cells = domain.topology.index_map(dim).size_local
    sides = np.indices((owned_cells, dim + 1), dtype=np.int32).reshape(2, -1).T
    around_cells = ufl.Measure("ds", domain, subdomain_data=[(1, sides.ravel())])(1)

    space = ufl.MixedFunctionSpace(cells, traces)
    u, u_trace = ufl.TrialFunctions(space)
    v, v_trace = ufl.TestFunctions(space)
    normal = ufl.FacetNormal(domain)
    penalty = 16 * dim * degree**2 / ufl.CellDiameter(domain)
    on_facets = penalty * ufl.inner(u - u_trace, v - v_trace)
    on_facets -= ufl.inner(u - u_trace, ufl.dot(ufl.grad(v), normal))
    on_facets -= ufl.inner(ufl.dot(ufl.grad(u), normal), v - v_trace)
    form = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(domain) + on_facets * around_cells

    domain.topology.create_connectivity(dim - 1, dim)
    traces.mesh.topology.create_connectivity(dim - 1, dim - 1)
    boundary = entity_map.sub_topology_to_topology(mesh.exterior_facet_indices(domain.topology), inverse=True)
    bc = fem.dirichletbc(fem.Function(traces), fem.locate_dofs_topological(traces, dim - 1, boundary))
    is_loaded = np.repeat([True, False], [_owned(cells), _owned(traces)])
    return System(fem.form(ufl.extract_blocks(form), entity_maps=[entity_map]), [bc], is_loaded, is_positive=False)
