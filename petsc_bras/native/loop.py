"""Operators and iterative methods that run in C: the bindings of src/iterate.c."""

import ctypes
import enum
import math
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64, c_void_p

import numpy as np
from petsc4py import PETSc

from . import plugin
from .kernels import Array, Kernels, aligned, kernels
from .library import address_of, data_of
from .parts import Part
from .plugin import SCALAR

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int, c_void_p, c_void_p, ctypes.POINTER(c_double))

#: The factor by which a step is assumed to reduce the residual, until one has been observed.
_INITIAL_RATE = 0.1


class _Operator(ctypes.Structure):
    """Mirror of Operator in src/iterate.c, which explains the fields."""

    _fields_ = (
        ("inside", c_int64),
        ("border", c_int64),
        ("event", c_int64),
        ("members", c_int64),
        ("parts", c_void_p),
        ("forest", c_void_p),
        ("member", c_void_p),
        ("x", c_void_p),
        ("y", c_void_p),
        ("callback", _CALLBACK),
    )


class _Iteration(ctypes.Structure):
    """Mirror of Iteration in src/iterate.c, which explains the fields."""

    _fields_ = (
        ("mass", c_void_p),
        ("inverse", c_void_p),
        ("method", c_int64),
        ("size", c_int64),
        ("tighten", c_int64),
        ("until", c_int64),
        ("x", c_void_p),
        ("r", c_void_p),
        ("p", c_void_p),
        ("w", c_void_p),
        ("s", c_void_p),
        ("u", c_void_p),
        ("low", c_double),
        ("high", c_double),
        ("alpha", c_double),
        ("rho", c_double),
        ("curvature", c_double),
        ("norm", c_double),
        ("rate", c_double),
        ("tolerance", c_double),
        ("bound", c_double),
        ("energy", c_double),
        ("rows", c_int64),
        ("diagonal", c_void_p),
        ("goal", c_double),
        ("units", c_void_p),
        ("field_squares", c_void_p),
        ("update_direction", c_void_p),
        ("update_residual", c_void_p),
        ("update_merged", c_void_p),
        ("dot", c_void_p),
    )


class Method(enum.IntEnum):
    """The iterative methods. The values are those of src/iterate.c."""

    #: Conjugate gradients, on one rank only.
    CG = 0
    #: CG with one reduction a step.
    CG_MERGED = 1
    #: The same, but it takes CG's steps even if the operator is not symmetric.
    CG_MERGED_GENERAL = 2
    CHEBYSHEV = 3
    RICHARDSON = 4


class Operator:
    """Base class of the linear operators that an `Iteration` can apply."""

    def __init__(self) -> None:
        self._struct = _Operator()
        self.address = ctypes.addressof(self._struct)
        #: An exception cannot pass through C, so a callback leaves it here for `_check` to raise.
        self._exceptions: list[BaseException] = []

    def add(self, x: Array, y: Array) -> float:
        """Compute y += A x on this rank's rows, for y zero on entry. Return this rank's share of x^H A x.

        Collective.
        """
        energy = c_double()
        code = plugin.apply(self.address, data_of(x), data_of(y), ctypes.byref(energy))
        _check(code, self)
        return energy.value


class PartsOperator(Operator):
    """Operator that is a sum of parts, each applied by a compiled kernel. Products are logged under `event`."""

    def __init__(self, event: PETSc.LogEvent) -> None:
        super().__init__()
        self._struct.event = event.id

    def connect(self, forest: PETSc.SF, members: Array, x: Array, y: Array) -> None:
        """Have each product exchange the entries `members` (int32) of the ghosted buffers x and y through `forest`.

        The caller owns all four, and must keep them alive.
        """
        struct = self._struct
        struct.forest = forest.handle
        struct.members = len(members)
        struct.member = members.ctypes.data
        struct.x = x.ctypes.data
        struct.y = y.ctypes.data

    def install(self, inside: Sequence[Part], border: Sequence[Part]) -> None:
        """Set the parts. `inside` holds those that touch only owned DOFs, and `border` the rest."""
        self.inside = list(inside)
        self.border = list(border)
        self._table = np.array([part.entry for part in (*inside, *border)], np.int64)

        struct = self._struct
        struct.inside = len(inside)
        struct.border = len(border)
        struct.parts = self._table.ctypes.data


class FunctionOperator(Operator):
    """Operator given by a Python `function(x, y)` that adds A x to y, for arrays of `size` entries."""

    def __init__(self, function: Callable[[Array, Array], None], size: int) -> None:
        super().__init__()
        exceptions = self._exceptions  # a callback that referred to self would make a reference cycle
        buffer_type = ctypes.c_char * (size * SCALAR.itemsize)

        def callback(source: int, target: int, energy: "ctypes._Pointer[c_double]") -> int:
            try:
                x = np.frombuffer(buffer_type.from_address(source), SCALAR)
                y = np.frombuffer(buffer_type.from_address(target), SCALAR)
                function(x, y)
                energy[0] = np.vdot(x, y).real
            except BaseException as error:
                exceptions.append(error)
            return len(exceptions)

        self._struct.callback = _CALLBACK(callback)


def _check(code: int, *operators: Operator) -> None:
    """Raise what the operators' callbacks have caught, or else PETSc's error `code` unless that is zero."""
    for operator in operators:
        if operator._exceptions:
            raise operator._exceptions.pop()
    if code:
        raise PETSc.Error(code)


class Iteration:
    """The vectors and the state of an iterative method.

    To solve, put the right-hand side in `r`, call `start` and `run`, and read `solution`.

    Parameters
    ----------
    mass
        The operator of the system.
    size
        The number of rows on this rank. The vectors are longer: they are padded with zeros.
    method
        The iterative method.
    using
        The kernels for the vector updates.
    """

    def __init__(self, mass: Operator, size: int, method: Method, using: Kernels = kernels) -> None:
        self._mass = mass
        self._using = using
        self._inverse: Operator | None = None

        padded_size = (size // using.lanes + 1) * using.lanes
        names = ["x", "r", "p", "w"]
        if method in (Method.CG_MERGED, Method.CG_MERGED_GENERAL):
            names += ["s", "u"]
        self._vectors = {name: aligned((padded_size,), zero=True) for name in names}
        self.r = self._vectors["r"]

        self._struct = _Iteration(
            mass=mass.address,
            method=method,
            size=padded_size,
            rows=size,
            field_squares=address_of(using.c.field_squares),
            update_direction=address_of(using.c.update_direction),
            update_residual=address_of(using.c.update_residual),
            update_merged=address_of(using.c.update_merged),
            dot=address_of(using.c.dot),
            **{name: vector.ctypes.data for name, vector in self._vectors.items()},
        )

    def aim(self, diagonal: Array | None, goal: float, units: Array | None) -> None:
        """Set the scalings with which the residual r is measured.

        Parameters
        ----------
        diagonal, goal
            Given a diagonal, a relative tolerance is met only if also sum(|r|^2 / diagonal) <= goal^2.
        units
            If given, the norm that the KSP sees is the root of sum(units |r|^2).
        """
        self._scales = (diagonal, units)  # C holds only their addresses
        struct = self._struct
        struct.goal = goal
        struct.diagonal = None if diagonal is None else data_of(diagonal)
        struct.units = None if units is None else data_of(units)

    def start(self, bounds: tuple[float, float] | None, *, tighten: bool = False) -> None:
        """Begin a solve from the initial guess zero.

        Parameters
        ----------
        bounds
            Bounds on the spectrum of the preconditioned operator. CG needs none.
        tighten
            Whether CG lowers its tolerance if the preconditioner is poor: see TightenTolerance() in src/iterate.c.
        """
        if bounds is None:
            bounds = (0, 0)

        struct = self._struct
        struct.low, struct.high = bounds
        struct.tighten = tighten
        struct.alpha = 0
        struct.bound = 0
        struct.energy = 0
        self._inverse = None
        self._vectors["x"].fill(0)

    def run(self, ksp: PETSc.KSP, inverse: Operator, *, until: int = 2**62, exact: bool = False) -> None:
        """Iterate until `ksp` has a KSPConvergedReason, or has counted `until` iterations. Collective.

        Parameters
        ----------
        ksp
            Its monitors and its convergence test see each step.
        inverse
            The preconditioner. If it differs from that of the last call, a new Krylov space begins.
        until
            The iteration count at which to pause. Another call goes on from there.
        exact
            Whether one step with this preconditioner should be enough.
        """
        struct = self._struct
        if inverse is not self._inverse:
            self._restart(inverse, exact)
        struct.until = until
        code = plugin.iterate(ksp, ctypes.byref(struct))
        _check(code, self._mass, inverse)

    def _restart(self, inverse: Operator, exact: bool) -> None:
        """Begin a new Krylov space at the present iterate and residual."""
        self.solution()  # adds the pending step, before its direction is cleared
        for name in self._vectors.keys() - {"x", "r"}:
            self._vectors[name].fill(0)

        struct = self._struct
        struct.inverse = inverse.address
        struct.rho = 0
        struct.curvature = 0
        struct.rate = 0 if exact else _INITIAL_RATE
        self._inverse = inverse

    def solution(self) -> Array:
        """Return the present iterate. The array is valid until the next step."""
        if self._struct.alpha:  # C leaves the last step pending
            self._using.c.axpy(len(self.r), self._struct.alpha, self._vectors["p"], self._vectors["x"])
            self._struct.alpha = 0
        return self._vectors["x"]


def total(on: PETSc.Object, value: float) -> float:
    """Return the sum of `value` over an object's ranks. -log_view counts it as a reduction. Collective."""
    if not plugin.IS_PARALLEL:
        return value
    result = c_double(value)
    plugin.sum_over_ranks(on, 1, ctypes.byref(result))
    return result.value


def norm(on: PETSc.Object, x: Array) -> float:
    """Return the 2-norm of a vector, given this rank's entries. Collective over an object's ranks."""
    return math.sqrt(total(on, float(np.vdot(x, x).real)))
