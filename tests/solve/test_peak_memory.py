"""The forecast of a factor's memory beside the real peak of the process."""

import numpy as np
import pytest
from petsc4py import PETSc
from reduced_systems import FAST

import petsc_bras
from petsc_bras.bench.memory import Peak

from helpers import COMM, make_ksp, random_spd

pytestmark = [pytest.mark.mpi, pytest.mark.arrays]


def factor_of(shape, options):
    """Return a solver on a grid of boxes, each with two DOFs at every vertex, and its factor. Ranks get slabs."""
    nodes = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
    corners = np.lib.stride_tricks.sliding_window_view(nodes, (2,) * len(shape)).reshape(np.prod(shape), -1)
    corners = np.array_split(corners, COMM.size)[COMM.rank]
    dofs = (2 * corners[..., None] + np.arange(2)).reshape(len(corners), -1)
    matrices = np.tile(random_spd(np.random.default_rng(0), 1, dofs.shape[1]), (len(dofs), 1, 1))
    rows = len(np.array_split(np.arange(2 * nodes.size), COMM.size)[COMM.rank])

    ksp = make_ksp(petsc_bras.matrix_free(petsc_bras.elements_from_arrays(matrices, dofs, rows)), FAST | options)
    ksp.setUp()
    return ksp, ksp.getPythonContext().solver.selector.factor


def peak_and_forecast(shape, options):
    _ksp, factor = factor_of(shape, options)
    peak = Peak(COMM)
    forecasts = []
    for _ in range(2):
        forecasts.append(factor.next_analysis().memory)
        factor.analyse()
    forecasts.append(factor.predict(0).memory)
    factor.set_up()
    return 1e6 * peak.of_worst_rank(), max(forecasts)


@pytest.mark.parametrize("shape", [(160, 160), (20, 16, 16)])
@pytest.mark.parametrize("package", ["", "mumps"] if PETSc.Sys.hasExternalPackage("mumps") else [""])
def test_the_peak_is_within_the_forecast(shape, package):
    options = {"bras_factor_pc_factor_mat_solver_type": package} if package else {}
    peak_and_forecast((8, 8, 8), options)  # BLAS and MPI allocate their buffers once.
    peak, forecast = peak_and_forecast(shape, options)
    assert peak <= 1.1 * forecast
    assert peak >= forecast / (3 if package else 1.6)
