"""The paper's mass and Schur experiments, on its uniform meshes and with its multiplicity weights.

Each returns the content of a result file. "diag" and "bras" name the two approximate inverses, as in the paper.
"""

import statistics
from typing import Any

import firedrake as fd
from petsc4py import PETSc
from petsctools import OptionsManager

from ...cells.fast.assembly import inverse_matrix
from ...core.spectrum import Spectrum, extreme_eigenvalues
from ...frontends.firedrake.contrast import metric_contrast
from ...frontends.firedrake.forms import elements_from_form
from ...schur.complement import diagonal_inverse
from ..problems import mass, meshes, mixed_poisson
from ..problems.system import System
from ..repeats import Timer, interleaved, sample, timed
from ..results import Record
from ..timing import Bench

#: The paper finds condition numbers on spaces of this size.
SPECTRAL_DOFS = 5000
#: Of a longer solve, only this many iterations are timed in each repeat, as all cost the same.
TIMED_STEPS = 40
#: The accuracy of the eigenvalues that set the fixed-point and Chebyshev iterations.
BOUND_TOLERANCE = {"diag": 0.03, "bras": 0.005}


def _matrices(system: System) -> tuple[PETSc.Mat, dict[str, PETSc.Mat]]:
    """M, and each X."""
    matrix = fd.assemble(system.form).petscmat
    bras = inverse_matrix(elements_from_form(system.form), weights="multiplicity")
    return matrix, {"diag": diagonal_inverse(matrix, None), "bras": bras}


def _condition_numbers(system: System, prefix: str = "kappa") -> Record:
    matrix, inverses = _matrices(system)
    return {f"{prefix}_{name}": extreme_eigenvalues(matrix, x).condition_number for name, x in inverses.items()}


def _methods(name: str, bounds: Spectrum) -> dict[str, dict[str, Any]]:
    damping = 1 / bounds.lambda_max if name == "diag" else 2 / (1 + bounds.lambda_max)
    interval = f"{bounds.lambda_min},{bounds.lambda_max * (1 + BOUND_TOLERANCE[name])}"
    return {
        "fixed_point": {"ksp_type": "richardson", "ksp_richardson_scale": damping},
        "cg": {"ksp_type": "cg"},
        "chebyshev": {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": interval},
    }


def _solver(system: System, operators: tuple[PETSc.Mat, PETSc.Mat], options: dict[str, Any]) -> tuple[int, Timer]:
    """The iterations, and a timer. Reaching the limit is a result, as in the paper; any other failure raises."""
    ksp, manager = PETSc.KSP().create(), OptionsManager(options, "petsc_bras_reproduction_")
    ksp.setOperators(*operators)
    manager.set_from_options(ksp)
    with system.rhs.dat.vec_ro as given:
        b, x = given.copy(), given.duplicate()
    ksp.solve(b, x)
    if not ksp.is_converged and ksp.reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        raise ArithmeticError(f"The solver {options} failed with PETSc's reason {ksp.reason}.")
    count = ksp.its
    ksp.setTolerances(max_it=min(count, TIMED_STEPS))
    return count, lambda: sample(lambda: timed(system.space.comm, lambda: ksp.solve(b, x))[1]) * count / ksp.max_it


def mass_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """A row of the mass tables, under the names of data/mass_tables.csv, and Chebyshev's likewise."""
    small, system = (
        mass.mass_system(mass.sized_mesh(family, degree, dim, n, 0), family, degree) for n in (SPECTRAL_DOFS, dofs)
    )
    values, (matrix, inverses) = _condition_numbers(small), _matrices(system)
    timers = {}
    for name, inverse in inverses.items():
        operators, pc_type = ((matrix, matrix), "jacobi") if name == "diag" else ((matrix, inverse), "mat")
        common = mass.TOLERANCES | {"pc_type": pc_type, "ksp_norm_type": "unpreconditioned"}
        for method, options in _methods(name, extreme_eigenvalues(matrix, inverse, rtol=BOUND_TOLERANCE[name])).items():
            values[f"{method}_its_{name}"], timers[f"{method}_s_{name}"] = _solver(system, operators, common | options)
    samples = interleaved(timers)
    values |= {key: statistics.median(times) for key, times in samples.items()}
    return {"dofs": system.space.dim(), "values": values, "samples": samples}


def stretch_case(degree: int, stretch: int) -> Record:
    """BDM on the rotated stretch of the unit square."""
    square = mass.sized_mesh("BDM", degree, 2, SPECTRAL_DOFS, 0)
    system = mass.mass_system(meshes.rotated_stretch(square, stretch), "BDM", degree)
    values = _condition_numbers(system) | {"contrast": metric_contrast(system.space, reference=square)}
    return {"dofs": system.space.dim(), "values": values}


def schur_case(dim: int, degree: int) -> Record:
    """A row of data/schur_table.csv."""
    mesh = mass.sized_mesh("DG", degree - 1, dim, SPECTRAL_DOFS, 0)
    values = _condition_numbers(mass.mass_system(mesh, "BDM", degree), "kappa_mass")
    bench = Bench(mixed_poisson.mixed_system(mesh, "BDM", degree), prefix="petsc_bras_reproduction_")
    exact = {
        "mat_type": "nest",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "cholesky",
        "fieldsplit_0_pc_factor_mat_solver_type": "mumps",
        "fieldsplit_1_pc_type": "bras_schur",
        "fieldsplit_1_pc_bras_schur_weights": "multiplicity",
        "fieldsplit_1_schur_pc_type": "cholesky",
        "fieldsplit_1_schur_pc_factor_mat_solver_type": "mumps",
    }
    for name, inverse in (("diag", "diagonal"), ("bras", "bras")):
        with bench.solver(exact | {"fieldsplit_1_pc_bras_schur_inverse": inverse}) as ksp:
            ksp.setUp()
            second = ksp.pc.getFieldSplitSubKSP()[1]
            values[f"kappa_schur_{name}"] = extreme_eigenvalues(second.getOperators()[0], second.pc).condition_number
    return {"dofs": bench.system.space[1].dim(), "values": values}
