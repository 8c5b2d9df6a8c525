"""Dense references, random problems, and ways to run solvers and commands."""

import contextlib
import ctypes
import importlib
import itertools
import os
import re
import subprocess
import tracemalloc
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.linalg
from mpi4py import MPI
from petsc4py import PETSc

import petsc_bras
from petsc_bras.cli import arguments
from petsc_bras.native import build

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parent.parent
SCALAR = PETSc.ScalarType
NEWEST_PETSC = PETSc.Sys.getVersion() >= (3, 26)
#: The three ways to solve, by name.
SOLVERS = {
    "aij": {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "pc_type": "bras", "pc_bras_storage": "aij"},
    "element": {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "pc_type": "bras", "pc_bras_storage": "element"},
    "fast": {"ksp_type": "bras", "pc_type": "bras"},
}
_prefixes = itertools.count()


def random(rng, *shape):
    values = rng.standard_normal(shape).astype(SCALAR)
    return values + 1j * rng.standard_normal(shape) if values.dtype.kind == "c" else values


def adjoint(a):
    return a.conj().swapaxes(-1, -2)


def random_spd(rng, count, n):
    a = random(rng, count, n, n + 2)
    return a @ adjoint(a) / n + 0.3 * np.eye(n)


def whole(vector):
    return np.concatenate(COMM.allgather(vector.array_r))


def dense(matrix):
    starts, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    return np.vstack(matrix.comm.tompi4py().allgather(rows.toarray()))


def distributed(array, rows=None, columns=None):
    """An AIJ matrix with the non-zeros of a dense one; `rows` and `columns` are this rank's shares."""
    matrix = PETSc.Mat().createAIJ(((rows, array.shape[0]), (rows if columns is None else columns, array.shape[1])))
    matrix.setUp()
    own = scipy.sparse.csr_array(array[slice(*matrix.getOwnershipRange())].astype(SCALAR))
    matrix.setValuesCSR(own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data)
    matrix.assemble()
    return matrix


def vector_of(matrix, values):
    vector = matrix.createVecLeft()
    vector.array[:] = values[slice(*vector.getOwnershipRange())]
    return vector


def applied(function, matrix):
    """The dense matrix of a function of two Vecs."""
    x, y = matrix.createVecs()
    columns = []
    for unit in np.eye(x.getSize()):
        x.array[:] = unit[slice(*x.getOwnershipRange())]
        function(x, y)
        columns.append(y.array_r.copy())
    return np.vstack(COMM.allgather(np.array(columns).T))


def close(a, b, tolerance):
    return np.abs(a - b).max() <= tolerance * np.abs(b).max()


def spectrum(mass, inverse):
    """The eigenvalues of X M, ascending."""
    root = np.linalg.cholesky(mass)
    return np.linalg.eigvalsh(adjoint(root) @ inverse @ root)


def broken(matrices, dofs, size, constrained=()):
    """M_br and P, without the constrained DOFs' copies."""
    flat = np.concatenate([np.ravel(cell) for cell in dofs])
    free = ~np.isin(flat, constrained)
    return scipy.linalg.block_diag(*matrices)[np.ix_(free, free)], np.eye(size)[flat[free]]


def dense_bras(matrices, dofs, size, weights, constrained=()):
    """M and X straight from their definitions, with 1 on constrained rows."""
    m, p = broken(matrices, dofs, size, constrained)
    fixed = np.diag(np.isin(np.arange(size), constrained).astype(float))
    w = np.eye(len(m)) if weights == "multiplicity" else np.diag(m.diagonal())
    if weights == "block":  # DOFs form a block if they have the same cells, and several of them
        cells = [frozenset(k for k, cell in enumerate(dofs) if i in cell) for i in p.argmax(axis=1)]
        w = np.where([[a == b and len(a) > 1 for b in cells] for a in cells], m, w)
    e = np.linalg.solve(p.T @ w @ p + fixed, p.T @ w)
    return p.T @ m @ p + fixed, e @ np.linalg.inv(m) @ adjoint(e) + fixed


@dataclass
class Problem:
    """The same on every rank.

    Cells and rows are dealt out in unrelated ways; with `idle`, the last rank has neither.
    """

    matrices: np.ndarray
    dofs: np.ndarray
    constrained: tuple = ()
    idle: bool = False

    @classmethod
    def chain(cls, seed, cells=30, shared=2, interior=1, **more):
        """Each cell has `shared` DOFs in common with each neighbour, and `interior` of its own."""
        step = shared + interior
        dofs = step * np.arange(cells)[:, None] + np.arange(step + shared)
        return cls(random_spd(np.random.default_rng(seed), cells, step + shared), dofs, **more)

    @classmethod
    def tangle(cls, seed, **more):
        """Random connectivity, sizes and scales, with a few constraints."""
        rng = np.random.default_rng(seed)
        cells, n = rng.integers(1, 40), rng.integers(1, 15)
        dofs = np.array([rng.choice(n + rng.integers(1, 3 * cells + 1), n, replace=False) for _ in range(cells)])
        dofs = np.unique(dofs, return_inverse=True)[1].reshape(dofs.shape)
        constrained = tuple(rng.choice(dofs.max() + 1, rng.integers(0, 1 + dofs.max() // 4), replace=False))
        return cls(random_spd(rng, cells, n) * 10 ** rng.uniform(-1, 1, (cells, 1, 1)), dofs, constrained, **more)

    @property
    def size(self):
        return int(self.dofs.max()) + 1

    def share(self, total):
        busy = max(COMM.size - self.idle, 1)
        return slice(min(total * COMM.rank // busy, total), min(total * (COMM.rank + 1) // busy, total))

    @property
    def rows(self):
        return len(range(self.size)[self.share(self.size)])

    def elements(self):
        mine = self.share(len(self.dofs))
        constrained = self.constrained if COMM.rank == 0 else ()
        return petsc_bras.elements_from_arrays(self.matrices[mine], self.dofs[mine], self.rows, constrained=constrained)

    def reference(self, weights="diagonal"):
        return dense_bras(self.matrices, self.dofs, self.size, weights, self.constrained)

    def operator(self, array=None):
        matrix = distributed(self.reference()[0] if array is None else array, self.rows)
        petsc_bras.attach(matrix, self.elements())
        return matrix


def make_ksp(matrix, options, preconditioning=None, **more):
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix := f"test{next(_prefixes)}_")
    for name, value in ({"ksp_rtol": 1e-11} | options | more).items():
        PETSc.Options(prefix).setValue(name, value)
    ksp.setOperators(matrix, preconditioning)
    ksp.setFromOptions()
    return ksp


def solve(ksp, rhs):
    matrix = ksp.getOperators()[0]
    x = matrix.createVecRight()
    ksp.solve(vector_of(matrix, rhs), x)
    assert ksp.is_converged, ksp.reason
    return whole(x)


def view_of(solver, folder):
    viewer = PETSc.Viewer().createASCII(str(folder / "view.txt"), comm=solver.comm)
    solver.view(viewer)
    viewer.destroy()
    return COMM.bcast((folder / "view.txt").read_text() if COMM.rank == 0 else None)


def events(name):
    """How often a log event has run."""
    if not PETSc.Log.isActive():
        PETSc.Log.begin()
    return PETSc.Log.Event(name).getPerfInfo()["count"]


def run(*command, ranks=1, env=None, cwd=ROOT, timeout=280):
    """os.environ is passed on explicitly, as it lacks what MPI_Init has put in the process's own environment."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = {key: value for key, value in (os.environ | (env or {})).items() if value is not None}
    words = [*launcher, *map(str, command)]
    return subprocess.run(
        words,
        capture_output=True,
        errors="replace",
        env=environment,
        cwd=cwd,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )


def succeed(*command, **more):
    result = run(*command, **more)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def refuse(message, *command, **more):
    """The command must fail, with the message once and no traceback."""
    result = run(*command, **more)
    assert result.returncode != 0
    assert result.stderr.count(message) == 1 and "Traceback" not in result.stderr, result.stderr
    return result


class Shell:
    """The context of a Python matrix that wraps another, and counts its products."""

    def __init__(self, matrix):
        self.matrix, self.products = matrix, 0

    def mult(self, _, x, y):
        self.products += 1
        self.matrix.mult(x, y)

    def multTranspose(self, _, x, y):
        self.products += 1
        self.matrix.multTranspose(x, y)


def shell(matrix):
    return PETSc.Mat().createPython(matrix.getSizes(), Shell(matrix), comm=matrix.comm).setUp()


def true_residual(matrix, x, b, transposed=False):
    """Relative, and by the matrix's own product."""
    (matrix.multTranspose if transposed else matrix.mult)(x, r := b.duplicate())
    return (r - b).norm() / b.norm()


def compiled(source, folder):
    """A C program, built as a user would."""
    (compile_c, link), include = build.compiler(), succeed("petsc-bras", "include").strip()
    succeed(*compile_c, "-Wall", "-Werror", f"-I{include}", source, "-o", folder / "program", *link)
    return folder / "program"


def command(script, *words):
    """Run a script in this process, which saves starting Firedrake. PETSc options among the words are set for it."""
    words = [*map(str, words)]
    for word, value in itertools.pairwise([*words, "--"]):
        if re.fullmatch(r"-[a-z]\w+", word):
            PETSc.Options().setValue(word, None if value.startswith("-") else value)
    importlib.import_module(f"petsc_bras.cli.{script.removesuffix('_solve')}").main(script, words)


def parses(script, words):
    """Whether a script accepts these flags. It is stopped before it does anything."""

    def parse_and_stop(self, words, parse=arguments.Parser.parse):
        parse(self, words)
        raise StopIteration

    with mock.patch.object(arguments.Parser, "parse", parse_and_stop), contextlib.suppress(StopIteration):
        command(script, *words)
        return False
    return True


def assert_same(found, expected, tolerance=1e-8):
    """Of two Firedrake functions."""
    with found.dat.vec_ro as a, expected.dat.vec_ro as b:
        assert (a - b).norm() <= tolerance * b.norm()


def traced_peak(action):
    """The most bytes that Python and NumPy held during it."""
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class _Mallinfo(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_size_t * 10),)


def allocated():
    """The megabytes that malloc has handed out. Resident memory also moves with its free lists and MPI's buffers."""
    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = _Mallinfo
    counts = mallinfo().counts
    return (counts[4] + counts[7]) / 1e6  # hblkhd and uordblks


def snippets(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def summed(elements):
    """The dense sum of a record's matrices, with 1 on constrained rows."""
    elements.prepare()
    total = np.zeros((COMM.allreduce(elements.size),) * 2, SCALAR)
    for group in filter(lambda group: len(group.dofs), elements.groups):
        rows = elements.lgmap[group.dofs]
        np.add.at(total, (rows[:, :, None], rows[:, None, :]), group.matrices(np.arange(len(rows))))
    total, fixed = COMM.allreduce(total), np.concatenate(COMM.allgather(elements.lgmap[elements.constrained]))
    total[fixed], total[:, fixed] = 0, 0
    total[fixed, fixed] = 1
    return total


#: The start of a program. Under `advise` each of its own solves then seems to take 100 seconds, so that the advice does
#: not depend on the machine.
SLOW_SOLVES = """
def make_solves_slow():
    import sys, time
    from petsc4py import PETSc
    advising = sys.modules.get("petsc_bras.advisor.advising")
    if advising is None:
        return
    solves, clock, notify = [], time.perf_counter, advising.Adviser.notify
    def slow_notify(self, event, solver):
        if event == advising.Event.AFTER_SOLVE:
            solves.append(1)
        notify(self, event, solver)
    advising.Adviser.notify = slow_notify
    time.perf_counter = lambda: clock() + 100 * len(solves)
make_solves_slow()
"""


def advice_table(output):
    """The rows that `petsc-bras advise` has printed, by their prefixes."""
    header, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in re.findall(r"^\|.*", output, re.M))
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}
