"""The paper's anisotropic biharmonic system [[M, C^T], [-C, M]] [zeta, chi] = [0, f], on quadrilaterals."""

import math
from typing import Any

import firedrake as fd

from ...core.errors import BrasError
from .system import System, random_rhs

#: On fine meshes the factors alone miss the residual, and a second iteration mends that.
MUMPS: dict[str, Any] = {
    "mat_type": "aij",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-10,
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 50,
}


def field_space(mesh: Any, degree: int) -> Any:
    """Return the space of one field, or raise BrasError if the mesh does not suit it."""
    if mesh.ufl_cell().cellname != "quadrilateral" or mesh.geometric_dimension != 2:
        raise BrasError(
            "The biharmonic problem needs a flat mesh of quadrilaterals. In Gmsh, set Mesh.SubdivisionAlgorithm = 1."
        )
    return fd.FunctionSpace(mesh, "Q", degree, variant="spectral")  # Gauss-Lobatto-Legendre nodes


def mesh_size(mesh: Any) -> float:
    """Return the side of a square with the cells' mean area. Collective."""
    area = fd.assemble(1 * fd.dx(mesh)).real
    return math.sqrt(area / mesh.comm.allreduce(mesh.cell_set.size))


def biharmonic_system(mesh: Any, degree: int, theta: float = 30.0, dt: float | None = None) -> System:
    """Return the system with a random source. Collective.

    `theta` is the direction of anisotropy, in degrees, and the time step `dt` is the mesh size by default.
    """
    if dt is None:
        dt = mesh_size(mesh)
    space = field_space(mesh, degree) * field_space(mesh, degree)
    direction = fd.Constant((math.cos(math.radians(theta)), math.sin(math.radians(theta))))
    anisotropy = fd.outer(direction, direction) - fd.Identity(2) / 3
    root_dt = fd.Constant(math.sqrt(dt))

    def coupling(v: Any, u: Any) -> Any:
        return root_dt * fd.dot(fd.perp(fd.grad(v)), fd.div(u * anisotropy))

    zeta, chi = fd.TrialFunctions(space)
    gamma, eta = fd.TestFunctions(space)
    form = (gamma * zeta + coupling(chi, gamma) + eta * chi - coupling(eta, zeta)) * fd.dx
    return System(form, random_rhs(space, 1))


def solver(inverse: str, **lsamgdd: Any) -> dict[str, Any]:
    """Return the paper's solver, with "bras" or "diagonal" for X. Further keywords are options of lsamgdd."""
    mass_pc_type = {"bras": "bras", "diagonal": "jacobi"}[inverse]
    inner = {
        "ksp_type": "cg",
        "ksp_norm_type": "unpreconditioned",
        "ksp_rtol": 1e-3,
        "ksp_max_it": 20,
        "pc_type": "lsamgdd",
    }
    inner |= {f"pc_lsamgdd_{name}": value for name, value in lsamgdd.items()}
    return {
        "mat_type": "nest",
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 30,
        "ksp_rtol": 1e-10,
        "ksp_max_it": 1000,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "lower",
        "fieldsplit_0_ksp_type": "cg",
        "fieldsplit_0_ksp_norm_type": "unpreconditioned",
        "fieldsplit_0_ksp_rtol": 1e-6,
        "fieldsplit_0_ksp_max_it": 40,
        "fieldsplit_0_pc_type": mass_pc_type,
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "bras_schur",
        "fieldsplit_1_pc_bras_schur_inverse": inverse,
        "fieldsplit_1_schur_pc_type": "ksp",
    } | {f"fieldsplit_1_schur_ksp_{name}": value for name, value in inner.items()}


def tuned() -> dict[str, Any]:
    """Return our faster solver: two levels, and one V-cycle for each outer iteration.

    BRAS as X would save a third of the iterations, but its wider subdomains nearly double the set-up, which dominates.
    """
    outer = {name: value for name, value in solver("diagonal").items() if not name.startswith("fieldsplit_")}
    return outer | {
        "ksp_gmres_restart": 100,
        "pc_fieldsplit_schur_fact_type": "full",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "jacobi",
        "fieldsplit_1_ksp_type": "preonly",
        "fieldsplit_1_pc_type": "bras_schur",
        "fieldsplit_1_pc_bras_schur_inverse": "diagonal",
        "fieldsplit_1_schur_pc_type": "lsamgdd",
        "fieldsplit_1_schur_pc_lsamgdd_max_levels": 2,
    }


def named(label: str, **lsamgdd: Any) -> dict[str, Any]:
    """Return the solver of a --variant. The keywords apply to the paper's two."""
    if label == "mumps":
        return MUMPS
    if label == "tuned":
        return tuned()
    return solver(label, **lsamgdd)


def count_cycles(ksp: Any, solves: int) -> dict[str, float]:
    """Return the mean V-cycles of a solve as a column, or no column if the solver does not use LS-AMG-DD."""
    pc = ksp.pc
    if pc.getType() == "fieldsplit":
        pc = pc.getFieldSplitSubKSP()[1].pc

    while pc is not None:
        if pc.getType() == "lsamgdd":
            return {"v_cycles": pc.getPythonContext().multigrid.count / solves}
        if pc.getType() == "ksp":
            pc = pc.getKSP().pc
        elif pc.getType() == "bras_schur":
            pc = pc.getPythonContext().inner()
        else:
            break
    return {}
