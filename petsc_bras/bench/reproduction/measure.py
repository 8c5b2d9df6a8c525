"""The paper's mass and Schur experiments, on its uniform meshes and with its multiplicity weights.

Each returns the content of a result file. "diag" and "bras" name the two approximate inverses, as in the paper.
"""

import statistics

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
from ..runs import Options
from ..timing import Bench

#: The paper finds condition numbers on spaces of this size.
SPECTRAL_DOFS = 5000
#: Of a longer solve, only this many iterations are timed in each repeat, as all cost the same.
TIMED_STEPS = 40
#: The accuracy of the eigenvalues that set the fixed-point and Chebyshev iterations.
BOUND_TOLERANCE = {"diag": 0.03, "bras": 0.005}
_PREFIX = "petsc_bras_reproduction_"
#: A field split whose second preconditioner is the exact inverse of the approximate Schur complement.
_EXACT_SPLIT = {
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


def _matrices(system: System) -> tuple[PETSc.Mat, dict[str, PETSc.Mat]]:
    """Return the mass matrix M, and each approximate inverse X."""
    matrix = fd.assemble(system.form).petscmat
    bras = inverse_matrix(elements_from_form(system.form), weights="multiplicity")
    return matrix, {"diag": diagonal_inverse(matrix, None), "bras": bras}


def _condition_numbers(system: System, prefix: str = "kappa") -> Record:
    matrix, inverses = _matrices(system)
    return {f"{prefix}_{name}": extreme_eigenvalues(matrix, x).condition_number for name, x in inverses.items()}


def _methods(name: str, bounds: Spectrum) -> dict[str, Options]:
    """Return the options of each iteration, for the approximate inverse of this name."""
    if name == "diag":
        pc_type = "jacobi"
        damping = 1 / bounds.lambda_max
    else:
        pc_type = "mat"
        damping = 2 / (1 + bounds.lambda_max)
    interval = f"{bounds.lambda_min},{bounds.lambda_max * (1 + BOUND_TOLERANCE[name])}"
    common = mass.TOLERANCES | {"pc_type": pc_type, "ksp_norm_type": "unpreconditioned"}
    return {
        "fixed_point": common | {"ksp_type": "richardson", "ksp_richardson_scale": damping},
        "cg": common | {"ksp_type": "cg"},
        "chebyshev": common | {"ksp_type": "chebyshev", "ksp_chebyshev_eigenvalues": interval},
    }


def _count_and_timer(system: System, matrix: PETSc.Mat, inverse: PETSc.Mat, options: Options) -> tuple[int, Timer]:
    """Return the iterations of a solve, and a timer of it.

    Reaching the iteration limit is a result, as in the paper; any other failure raises ArithmeticError. These solvers
    keep nothing from one solve to the next, so one load serves for all.
    """
    ksp = PETSc.KSP().create()
    if options["pc_type"] == "mat":
        ksp.setOperators(matrix, inverse)
    else:
        ksp.setOperators(matrix, matrix)
    OptionsManager(options, _PREFIX).set_from_options(ksp)

    with system.rhs.dat.vec_ro as load:
        b = load.copy()
        x = load.duplicate()
    ksp.solve(b, x)
    if not ksp.is_converged and ksp.reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
        raise ArithmeticError(f"The solver {options} failed with PETSc's reason {ksp.reason}.")
    iterations = ksp.its
    ksp.setTolerances(max_it=min(iterations, TIMED_STEPS))

    def time_some_steps() -> float:
        _, seconds = timed(system.space.comm, lambda: ksp.solve(b, x))
        return seconds

    return iterations, lambda: sample(time_some_steps) * iterations / ksp.max_it


def _uniform_system(family: str, degree: int, dim: int, dofs: int) -> System:
    return mass.mass_system(mass.sized_mesh(family, degree, dim, dofs, 0), family, degree)


def mass_case(family: str, dim: int, degree: int, dofs: int) -> Record:
    """Measure a row of the mass tables, under the names of data/mass_tables.csv, and Chebyshev's likewise."""
    values = _condition_numbers(_uniform_system(family, degree, dim, SPECTRAL_DOFS))

    system = _uniform_system(family, degree, dim, dofs)
    matrix, inverses = _matrices(system)
    timers = {}
    for name, inverse in inverses.items():
        bounds = extreme_eigenvalues(matrix, inverse, rtol=BOUND_TOLERANCE[name])
        for method, options in _methods(name, bounds).items():
            iterations, timer = _count_and_timer(system, matrix, inverse, options)
            values[f"{method}_its_{name}"] = iterations
            timers[f"{method}_s_{name}"] = timer

    samples = interleaved(timers)
    values |= {key: statistics.median(times) for key, times in samples.items()}
    return {"dofs": system.space.dim(), "values": values, "samples": samples}


def stretch_case(degree: int, stretch: int) -> Record:
    """Measure the condition numbers of BDM on the rotated stretch of the unit square."""
    square = mass.sized_mesh("BDM", degree, 2, SPECTRAL_DOFS, 0)
    system = mass.mass_system(meshes.rotated_stretch(square, stretch), "BDM", degree)
    values = _condition_numbers(system)
    values["contrast"] = metric_contrast(system.space, reference=square)
    return {"dofs": system.space.dim(), "values": values}


def schur_case(dim: int, degree: int) -> Record:
    """Measure a row of data/schur_table.csv."""
    mesh = mass.sized_mesh("DG", degree - 1, dim, SPECTRAL_DOFS, 0)
    values = _condition_numbers(mass.mass_system(mesh, "BDM", degree), "kappa_mass")

    bench = Bench(mixed_poisson.mixed_system(mesh, "BDM", degree), prefix=_PREFIX)
    for name, inverse in (("diag", "diagonal"), ("bras", "bras")):
        with bench.solver(_EXACT_SPLIT | {"fieldsplit_1_pc_bras_schur_inverse": inverse}) as ksp:
            ksp.setUp()
            _, schur_ksp = ksp.pc.getFieldSplitSubKSP()
            schur_complement, _ = schur_ksp.getOperators()
            values[f"kappa_schur_{name}"] = extreme_eigenvalues(schur_complement, schur_ksp.pc).condition_number
    return {"dofs": bench.system.space[1].dim(), "values": values}
