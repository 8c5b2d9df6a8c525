"""The signatures of the kernel library's functions."""

import ctypes
from pathlib import Path
from typing import Any

import numpy as np

_pointer_at = ctypes.c_void_p.from_address
_DATA_OFFSET = object.__basicsize__


def data_of(array: np.ndarray) -> ctypes.c_void_p:
    """Return a pointer to an array's data. It is valid for as long as the array lives.

    The pointer is the first field of NumPy's structure. `array.ctypes` takes ten times as long to give it.
    """
    return _pointer_at(id(array) + _DATA_OFFSET)


class _Array:
    """Argument type for ctypes that accepts a contiguous array, an address, or None."""

    @staticmethod
    def from_param(array: np.ndarray | int | None) -> ctypes.c_void_p:
        if not isinstance(array, np.ndarray):
            return ctypes.c_void_p(array)
        if not array.flags.c_contiguous:
            raise ValueError("the kernels need contiguous arrays")
        return _pointer_at(id(array) + _DATA_OFFSET)  # This is data_of(), without the cost of a call.


# Short names for the types in the table of signatures.
_N = ctypes.c_int64  # `count` in the C
_REAL = ctypes.c_double
_A = _Array
_CSR = (_A, _A, _A)  # the row starts, columns and values of a sparse matrix


def _declare(function: Any, *arguments: Any, result: type | None = None) -> Any:
    """Set the types of a C function's arguments and result, and return the function."""
    function.argtypes = arguments
    function.restype = result
    return function


def address_of(function: Any) -> int:
    """Return the address of a ctypes function."""
    address = ctypes.cast(function, ctypes.c_void_p).value
    return 0 if address is None else address


class Library:
    """The functions of one compiled kernel library.

    Each is described where it is defined, in the file of src/ that is named above it.
    """

    def __init__(self, path: Path) -> None:
        c = ctypes.CDLL(str(path))
        # apply.c
        self.lanes = _declare(c.lanes, result=_N)
        self.apply_blocks = _declare(c.apply_blocks, _A, _N, _N, _A, _A, result=_REAL)
        self.store_blocks = _declare(c.store_blocks, _A, _N, _N, _N, _N, _A, _A)
        self.scale_blocks = _declare(c.scale_blocks, _A, _N, _N, _N, _A, _A, _A)
        self.unpack_blocks = _declare(c.unpack_blocks, _A, _N, _N, _A, _A)
        # assemble.c
        self.list_copies = _declare(c.list_copies, _N, _A, _A, _A)
        self.assemble_pattern = _declare(c.assemble_pattern, _A, _N, _A, _A, _A, _A, _A)
        self.assemble_values = _declare(c.assemble_values, _A, _N, _A, _A, _A, _A, _A, _A)
        # dense.c
        self.probe_cells = _declare(c.probe_cells, _N, _N, _A, _A, _N, _N, _A, _A, _A, _A)
        self.apply_dense = _declare(c.apply_dense, _N, _N, _A, _A, _N, _A, _A)
        self.orient = _declare(c.orient, _N, _N, _N, _N, _A, *_CSR, _A, _A)
        # elimination.c
        self.eliminate_cells = _declare(c.eliminate_cells, _A, _A, _N, _N, _A, _A, _A, _A, _A, _A)
        self.condense_load = _declare(c.condense_load, _A, _N, _N, _A, _A)
        self.recover_interior = _declare(c.recover_interior, _A, _N, _N, _A, _A)
        self.apply_triangles = _declare(c.apply_triangles, _N, _N, _A, _A, _A, _A, _A)
        # facets.c
        self.fold_facets = _declare(c.fold_facets, _N, _A, _A, _N, _N, _A, _A, _A, _A)
        # factor.c
        self.pack = _declare(c.pack, _N, _N, _A, _A, _A, _A, _A, _A)
        self.eliminate = _declare(c.eliminate, _N, _N, _N, _A, _A, _A, _A)
        self.invert = _declare(c.invert, _N, _N, _A, _A, _A, _A, _A)
        self.gram = _declare(c.gram, _N, _N, _A, _A)
        self.fit = _declare(c.fit, _N, _N, _N, _A, _A, _A, _A, _A)
        self.accumulate = _declare(c.accumulate, _N, _A, _A, _A)
        # extension.c
        self.reorder_triangles = _declare(c.reorder_triangles, _N, _N, _A, _A, _A)
        self.extension_blocks = _declare(c.extension_blocks, _N, _N, _N, _A, _A, _A)
        self.apply_extension = _declare(c.apply_extension, _A, _N, _N, _A, _A, result=_REAL)
        self.apply_restriction = _declare(c.apply_restriction, _A, _N, _N, _A, _A, result=_REAL)
        # fronts.c
        self.factorise = _declare(c.factorise, _A, _A, result=_N)
        # cell_inverses.c
        self.hybrid_invert = _declare(c.hybrid_invert, _A, _N, _N, _A, _A, _A, _A, _A, _A, _A)
        self.hybrid_apply = _declare(c.hybrid_apply, _A, _N, _N, _A, _A, _A, _A)
        self.hybrid_shares = _declare(c.hybrid_shares, _A, _N, _N, _A, _A, _N, _A, _A)
        self.trace_galerkin = _declare(c.trace_galerkin, _N, _N, _A, _A, _A, _N, _N, _A, _A, _N, _A, _A)
        # history.c
        self.history_dots = _declare(c.history_dots, _N, _N, _N, _A, _A, _A, _A)
        self.history_combine = _declare(c.history_combine, _N, _N, _N, _A, _A, _A)
        self.history_change = _declare(c.history_change, _N, _N, _N, _A, _A)
        # interior.c
        self.condense = _declare(c.condense, _N, _N, _N, _A, _A, _A, _A, _A)
        self.recover = _declare(c.recover, _N, _N, _N, _A, _A, _A, _A, _A, _A)
        self.expand = _declare(c.expand, _N, _N, _N, _A, _A, _A, _A, _A, _A, _A)
        # pairs.c
        self.pair_cells = _declare(c.pair_cells, _N, _N, _N, _A, _A, _A, _A, _A)
        self.pair_dofs = _declare(c.pair_dofs, _N, _N, _N, _A, _A, _A, _A, _A, result=_N)
        self.pair_matrices = _declare(c.pair_matrices, _N, _N, _N, _N, _A, _A, _A)
        # rows.c
        self.rows_transpose = _declare(c.rows_transpose, _N, _A, _N, _A, _A)
        self.rows_number = _declare(c.rows_number, _N, _A, _N, _A, _A, _A, _A, _A)
        self.rows_columns = _declare(c.rows_columns, _N, _N, _A, _A, _A, _A)
        self.rows_add = _declare(c.rows_add, _N, _N, _A, _A, _A, _A, _A)
        self.rows_scale = _declare(c.rows_scale, _N, _A, _A, _A, _A)
        self.apply_rows = _declare(c.apply_rows, _A, _N, _N, _A, _A, result=_REAL)
        # schwarz.c
        self.extract = _declare(c.extract, _N, _N, _N, *_CSR, _A, _A, _A, _A)
        self.local_gram = _declare(c.local_gram, _N, _N, _N, *_CSR, _A, _A, _A, _A, _A)
        self.crossings = _declare(c.crossings, _N, _A, _A, *_CSR, _A, *_CSR)
        self.sweep = _declare(c.sweep, _N, _A, _A, _A, *_CSR, _A, _A, _A)
        self.sweep_adjoint = _declare(c.sweep_adjoint, _N, _A, _A, _A, *_CSR, _A, _A, _A)
        # substitute.c
        self.substitute_forward = _declare(c.substitute_forward, _A, _A, _A, _A)
        self.substitute_backward = _declare(c.substitute_backward, _A, _A, _A, _A)
        # tensor.c
        self.apply_tensor_inverse = _declare(c.apply_tensor_inverse, _A, _N, _N, _A, _A, result=_REAL)
        self.apply_tensor_mass = _declare(c.apply_tensor_mass, _A, _N, _N, _A, _A, result=_REAL)
        # tree.c
        self.widest_levels = _declare(c.widest_levels, _A, _A, _A, _A)
        self.elimination_tree = _declare(c.elimination_tree, _A, _REAL, _A, _A, _A, result=_N)
        self.join_fronts = _declare(c.join_fronts, _A, _A, _A, _A, _A, _A)
        self.front_rows = _declare(c.front_rows, _A, _A, _A, _A, _A, _A, _A)
        # ufcx.c
        self.tabulate = _declare(c.tabulate, _A, _N, _A, _A, _A)
        self.tabulate_facets = _declare(c.tabulate_facets, _A, _N, _A, _A)
        # vectors.c
        self.update_residual = _declare(c.update_residual, _N, _REAL, _A, _A, result=_REAL)
        self.update_direction = _declare(c.update_direction, _N, _REAL, _REAL, _REAL, _A, _A, _A)
        self.update_merged = _declare(c.update_merged, _N, _REAL, _REAL, _A, _A, _A, _A, _A, _A, result=_REAL)
        self.axpy = _declare(c.axpy, _N, _REAL, _A, _A)
        self.dot = _declare(c.dot, _N, _A, _A, result=_REAL)
        self.field_squares = _declare(c.field_squares, _N, _A, _A, _A, _A)
        self.take = _declare(c.take, _N, _A, _A, _A)
        self.checksum = _declare(c.checksum, _N, _A, result=ctypes.c_uint64)
