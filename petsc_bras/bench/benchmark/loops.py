"""The time inside the solver over a real time loop, beside the stock solvers. Collective on the world.

A loop's loads are recorded once, by an accurate solver, and then replayed through the KSP of each solver. The time
includes the assembly of the matrix and the set-up, but not the making of loads."""

import contextlib
import dataclasses
import gc
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import results
from ..calls import forget_sparsities
from ..problems import mass, meshes, mixed_poisson, time_loops
from ..problems.system import System
from ..replays import RTOL, compare, replay
from ..results import Record
from ..runs import Options, relative_residual
from ..timing import inside
from .ratios import FAST

COMM = MPI.COMM_WORLD
SOLVES = 300
#: The tolerance of the solver that records the loads.
RECORDING_RTOL = 1e-12
_PRIVATE_PREFIX = "petsc_bras_loops_"

_COLUMNS = ("scheme", "state", "family", "dim", "degree", "dofs")
_ROWS = (
    ("transport", "smooth", "Lagrange", 2, 3, 90_000),
    ("transport", "smooth", "Lagrange", 3, 2, 50_000),
    ("heat", "smooth", "Lagrange", 2, 2, 60_000),
    ("heat", "smooth", "Lagrange", 3, 3, 39_000),
    ("waves", "smooth", "Lagrange", 2, 3, 60_000),
    ("waves", "smooth", "RT", 2, 2, 60_000),
    ("waves", "smooth", "N1curl", 3, 2, 42_000),
    ("waves", "smooth", "RT", 3, 2, 41_000),
    ("mixed", "smooth", "RT", 2, 2, 60_000),
    ("mixed", "smooth", "RT", 3, 2, 41_000),
    ("transport", "rough", "Lagrange", 3, 2, 50_000),
    ("heat", "rough", "Lagrange", 2, 2, 60_000),
    ("waves", "rough", "RT", 2, 2, 60_000),
    ("mixed", "rough", "RT", 2, 2, 60_000),
    ("transport", "smooth", "Lagrange", 2, 3, 5_000),
)
#: The arguments of each case, by the part of its result file's name that --case takes.
CASES: dict[str, Record] = {results.file_name(*row): dict(zip(_COLUMNS, row, strict=True)) for row in _ROWS}


@dataclass(frozen=True)
class Recording:
    """A system, its assembled matrix, and this rank's part of each load of a time loop."""

    system: System
    matrix: PETSc.Mat
    loads: Sequence[np.ndarray]

    @contextlib.contextmanager
    def new_ksp(self, options: Options, prefix: str) -> Iterator[PETSc.KSP]:
        """Yield a KSP without an operator, and destroy it afterwards."""
        with _new_ksp(self.system, options, prefix) as ksp:
            forget_sparsities(self.system.space)
            yield ksp

    def assemble(self, options: Options) -> PETSc.Mat:
        """Return a new matrix, of the type that a solver's parameters ask for."""
        return fd.assemble(self.system.form, mat_type=options.get("mat_type", "aij")).petscmat


def _is_mixed(system: System) -> bool:
    return len(system.space) > 1


def _our_solver(system: System, rtol: float) -> Options:
    if _is_mixed(system):
        return mixed_poisson.BRAS_HYBRIDIZATION | {"trace_ksp_rtol": rtol}
    return mass.SOLVERS[FAST] | {"ksp_rtol": rtol}


def solvers_for(recording: Recording) -> dict[str, Options]:
    """Return our solver and then its peers. Those that are cheap to measure come first, to set a time to beat."""
    system = recording.system
    ours = {FAST: _our_solver(system, RTOL)}
    factors = mass.usable_factors(system.space.mesh().unique().topological_dimension, COMM)
    if _is_mixed(system):
        # HybridizationPC spends most of each solve on its cells, so one kind of factor of the traces stands for all.
        hybridization = mixed_poisson.FIREDRAKE_HYBRIDIZATION | {"hybridization": next(iter(factors.values()))}
        return ours | mixed_poisson.WHOLE_FACTORS | {"HybridizationPC": hybridization}

    icc = mass.SOLVERS["ICC"] | {"ksp_rtol": RTOL}
    fischer = icc | {"ksp_guess_type": "fischer"}
    iterative = {
        "Fischer 3": fischer | {"ksp_guess_fischer_model": "3,8"},
        "Fischer 1": fischer | {"ksp_guess_fischer_model": "1,16"},
        "ICC": icc | {"ksp_initial_guess_nonzero": True},
    }
    return ours | factors | iterative


@contextlib.contextmanager
def _new_ksp(system: System, options: Options, prefix: str) -> Iterator[PETSc.KSP]:
    """Yield the KSP of a new variational solver, which HybridizationPC needs. The caller gives it its operator."""
    problem = system.problem(fd.Function(system.space))
    # The solver's own matrix is never used, so it need not take up memory.
    parameters = options | {"mat_type": "matfree"}
    solver = fd.LinearVariationalSolver(problem, solver_parameters=parameters, options_prefix=prefix)
    with inside(solver) as ksp:
        yield ksp
    solver.snes.destroy()


def record(scheme: time_loops.Scheme, state: str, solves: int) -> Recording:
    """Run a time loop from a "smooth" or a "rough" state, and return its first loads.

    They come from our solver with a factor and no initial guess, which is the fastest way to them. The assembled
    matrix checks each solution.
    """
    system = scheme.system
    matrix = fd.assemble(system.form, mat_type="aij").petscmat
    operator = fd.assemble(scheme.operator, mat_type="aij").petscmat
    options = _our_solver(system, RECORDING_RTOL) | {"pc_bras_history": 0}
    with _new_ksp(system, options, _PRIVATE_PREFIX) as ksp:
        ksp.setOperators(fd.assemble(system.form, mat_type="matfree").petscmat)

        def solve(load: PETSc.Vec) -> PETSc.Vec:
            solution = load.duplicate()
            ksp.solve(load, solution)
            residual = relative_residual(matrix, solution, load)
            if not residual < RTOL / 100:
                raise ArithmeticError(f"A solve that records the time loop has left a residual of {residual:.0e}.")
            return solution

        loads = []
        for load in itertools.islice(
            scheme.loads(operator, time_loops.initial_state(system.space, state), solve), solves
        ):
            loads.append(load.array_r.copy())
            PETSc.garbage_cleanup(COMM)  # on several ranks, the scheme's vectors are freed only by this
    return Recording(system, matrix, loads)


def record_warm(scheme: str, state: str, family: str, degree: int, mesh: Any, solves: int) -> Recording:
    """Return the recording of a loop on a mesh, once every solver's forms have been compiled on a small one."""
    make_scheme = time_loops.SCHEMES[scheme]
    small = record(make_scheme(meshes.small_like(mesh), family, degree), "rough", 1)
    for options in solvers_for(small).values():
        replay(small, options, prefix=_PRIVATE_PREFIX)
    return record(make_scheme(mesh, family, degree), state, solves)


def record_case(
    scheme: str, state: str, family: str, dim: int, degree: int, dofs: int, solves: int = SOLVES
) -> Recording:
    """Return the recording of a case, on a perturbed unit square or cube."""
    resolution = mass.resolution
    if scheme == "mixed":
        resolution = mixed_poisson.resolution
    n = resolution(family, degree, dim, dofs)
    return record_warm(scheme, state, family, degree, meshes.unit_mesh(dim, n, perturb=meshes.PERTURBATION), solves)


def loops_case(**case: Any) -> Record:
    """Return the content of a result file. The arguments are those of `record_case`."""
    # Each replay collects garbage before it measures memory. Searching Firedrake's modules would take most of the time.
    gc.freeze()
    recording = record_case(**case)
    runs = compare(recording, solvers_for(recording))
    return {
        "dofs": recording.system.space.dim(),
        "solves": len(recording.loads),
        "runs": [dataclasses.asdict(run) for run in runs],
    }
