"""A time loop in DOLFINx.

This is the code of dolfinx_time_loop.md, which explains it.
"""

import importlib.util

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from petsc4py import PETSc

from petsc_bras import LinearProblem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
space = fem.functionspace(domain, ("Lagrange", 2))
dt = fem.Constant(domain, 2e-4)
steps = 40

old = fem.Function(space)
u = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
form = (ufl.inner(u, v) + dt * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
load = ufl.inner(old, v) * ufl.dx


def simulate(prefix: str, options: dict) -> tuple[np.ndarray, list[int]]:
    """Return the final temperature, and the number of iterations in each step."""
    old.interpolate(lambda x: np.exp(-100 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))
    problem = LinearProblem(form, load, petsc_options_prefix=prefix, petsc_options=options)

    iterations = []
    for _ in range(steps):
        new = problem.solve()
        assert problem.solver.is_converged
        old.x.array[:] = new.x.array
        iterations.append(problem.solver.its)
    return old.x.array.copy(), iterations


icc = {"ksp_type": "cg", "pc_type": "bjacobi", "sub_pc_type": "icc", "ksp_initial_guess_nonzero": True}
fast = {"ksp_type": "bras", "pc_type": "bras"}
solvers = {
    "CG with ICC": icc | {"ksp_norm_type": "unpreconditioned"},
    "The fast solve, no history": fast | {"pc_bras_history": 0, "pc_bras_factor": "never"},
    "The fast solve": fast,
}

reference, _ = simulate("direct_", {"ksp_type": "preonly", "pc_type": "lu"})

counts = {}
for number, (name, options) in enumerate(solvers.items()):
    temperature, counts[name] = simulate(f"heat{number}_", options | {"ksp_rtol": 1e-8})
    difference = domain.comm.allreduce(np.abs(temperature - reference).max(), MPI.MAX)
    PETSc.Sys.Print(f"{name}: {sum(counts[name])} iterations in {steps} steps, difference {difference:.0e}")
    assert difference < 1e-6

if domain.comm.rank == 0 and importlib.util.find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for name, iterations in counts.items():
        axes.plot(range(1, steps + 1), iterations, marker=".", label=name)
    axes.set(xlabel="time step", ylabel="iterations", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3, fontsize="small")
    figure.savefig("dolfinx_time_loop.png")
