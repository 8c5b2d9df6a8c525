"""Bindings of src/iterate.c, whose structures these mirror."""

import ctypes
import enum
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


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Operator(ctypes.Structure):
    _fields_ = (
        *_fields(c_int64, "inside border event members"),
        *_fields(c_void_p, "parts forest member x y"),
        ("callback", _CALLBACK),
    )


class _Iteration(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "mass inverse"),
        *_fields(c_int64, "method size tighten until"),
        *_fields(c_void_p, "x r p w s u"),
        *_fields(c_double, "low high alpha rho curvature norm rate tolerance bound energy"),
        ("rows", c_int64),
        ("diagonal", c_void_p),
        ("goal", c_double),
        *_fields(c_void_p, "units field_squares update_direction update_residual update_merged dot"),
    )


class Method(enum.IntEnum):
    CG = 0  # on one rank
    CG_MERGED = 1
    CG_MERGED_GENERAL = 2  # the same steps as CG's even if the operator is not symmetric
    CHEBYSHEV = 3
    RICHARDSON = 4


class Operator:
    """What the iterations apply."""

    def __init__(self) -> None:
        self._struct = _Operator()
        self.address = ctypes.addressof(self._struct)
        #: What a callback has raised, on its way through C.
        self._faults: list[BaseException] = []

    def add(self, x: Array, y: Array) -> float:
        """y += A x on this rank's rows, for y zero on entry. Returns this rank's share of x^H A x. Collective."""
        energy = c_double()
        _check(plugin.apply(self.address, data_of(x), data_of(y), ctypes.byref(energy)), self)
        return energy.value


class PartsOperator(Operator):
    def __init__(self, event: PETSc.LogEvent) -> None:
        super().__init__()
        self._struct.event = event.id

    def connect(self, forest: PETSc.SF, members: Array, x: Array, y: Array) -> None:
        """Exchange the entries `members` (int32) of the ghosted buffers x and y. All four remain the caller's."""
        struct = self._struct
        struct.forest, struct.members = forest.handle, len(members)
        struct.member, struct.x, struct.y = members.ctypes.data, x.ctypes.data, y.ctypes.data

    def install(self, inside: Sequence[Part], border: Sequence[Part]) -> None:
        """`inside` holds the parts that touch only owned DOFs, and `border` the rest."""
        self.inside, self.border = list(inside), list(border)
        self._table = np.array([part.entry for part in (*inside, *border)], np.int64)
        self._struct.inside, self._struct.border = len(inside), len(border)
        self._struct.parts = self._table.ctypes.data


class FunctionOperator(Operator):
    """`function(x, y)` adds A x to y, for arrays of `size` entries."""

    def __init__(self, function: Callable[[Array, Array], None], size: int) -> None:
        super().__init__()
        faults, memory = self._faults, ctypes.c_char * (size * SCALAR.itemsize)

        def callback(source: int, target: int, energy: "ctypes._Pointer[c_double]") -> int:
            try:
                x, y = (np.frombuffer(memory.from_address(address), SCALAR) for address in (source, target))
                function(x, y)
                energy[0] = np.vdot(x, y).real
            except BaseException as error:
                faults.append(error)
            return len(faults)

        self._struct.callback = _CALLBACK(callback)


def _check(code: int, *operators: Operator) -> None:
    for operator in operators:
        if operator._faults:
            raise operator._faults.pop()
    if code:
        raise PETSc.Error(code)


class Iteration:
    """A method's state. The caller puts the right-hand side in `r`, calls `start` and `run`, and reads `solution`."""

    def __init__(self, mass: Operator, size: int, method: Method, using: Kernels = kernels) -> None:
        padded = (size // using.lanes + 1) * using.lanes
        names = "xrpwsu" if method in (Method.CG_MERGED, Method.CG_MERGED_GENERAL) else "xrpw"
        self._mass, self._using = mass, using
        self._inverse: Operator | None = None
        self._vectors = {name: aligned((padded,), zero=True) for name in names}
        self.r = self._vectors["r"]
        addresses = {name: vector.ctypes.data for name, vector in self._vectors.items()}
        self._struct = struct = _Iteration(mass.address, None, method, padded, rows=size, **addresses)
        struct.field_squares = address_of(using.c.field_squares)
        updates = using.c.update_direction, using.c.update_residual, using.c.update_merged, using.c.dot
        struct.update_direction, struct.update_residual, struct.update_merged, struct.dot = map(address_of, updates)

    def aim(self, diagonal: Array | None, goal: float, units: Array | None) -> None:
        """See Iteration in src/iterate.c."""
        self._scales, self._struct.goal = (diagonal, units), goal
        self._struct.diagonal, self._struct.units = (None if a is None else data_of(a) for a in self._scales)

    def start(self, bounds: tuple[float, float] | None, *, tighten: bool = False) -> None:
        """From zero."""
        struct, self._inverse = self._struct, None
        struct.low, struct.high = bounds or (0, 0)
        struct.tighten, struct.alpha, struct.bound, struct.energy = tighten, 0, 0, 0
        self._vectors["x"].fill(0)

    def run(self, ksp: PETSc.KSP, inverse: Operator, *, until: int = 2**62, exact: bool = False) -> None:
        """Go on until `ksp`, whose monitors and test see each step, has a reason or has counted `until`. Collective.

        Another preconditioner than the last begins a new Krylov space. `exact` tells that one step should be enough.
        """
        struct = self._struct
        if inverse is not self._inverse:
            self.solution()
            for name in self._vectors.keys() - {"x", "r"}:
                self._vectors[name].fill(0)
            struct.inverse, struct.rho, struct.curvature, struct.rate = inverse.address, 0, 0, 0 if exact else 0.1
            self._inverse = inverse
        struct.until = until
        _check(plugin.iterate(ksp, ctypes.byref(struct)), self._mass, inverse)

    def solution(self) -> Array:
        """The present iterate. It is valid until the next step."""
        if self._struct.alpha:
            self._using.c.axpy(len(self.r), self._struct.alpha, self._vectors["p"], self._vectors["x"])
            self._struct.alpha = 0
        return self._vectors["x"]


def total(on: PETSc.Object, value: float) -> float:
    """The sum over an object's ranks, counted by -log_view as a reduction."""
    result = c_double(value)
    plugin.sum_over_ranks(on, 1, ctypes.byref(result))
    return result.value
