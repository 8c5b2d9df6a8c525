"""The metric contrast, against values worked by hand."""

import firedrake as fd
import pytest

from petsc_bras import BrasError, metric_contrast
from petsc_bras.bench.problems.meshes import rotated_stretch, unit_mesh

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("family", "expected"), [("Lagrange", 1), ("BDM", 3**4), ("N1curl", 3**4)])
def test_the_rotated_stretch_against_its_square(family, expected):
    square = unit_mesh(2, 3, perturb=0.1)
    assert metric_contrast(fd.FunctionSpace(rotated_stretch(square, 3), family, 1), reference=square) == pytest.approx(
        expected
    )


def test_against_the_reference_cell():
    rectangles = fd.RectangleMesh(3, 3, 5, 1, quadrilateral=True)
    assert metric_contrast(fd.FunctionSpace(rectangles, "RTCF", 1)) == pytest.approx(25)
    graded = fd.UnitIntervalMesh(4)
    graded.coordinates.dat.data[:] **= 2
    assert metric_contrast(fd.FunctionSpace(graded, "Lagrange", 2)) == pytest.approx(7)


def test_a_jacobian_that_varies_inside_cells():
    mesh = unit_mesh(2, 2, quadrilateral=True)
    points = mesh.coordinates.dat.data
    points[:, 1] *= 1 + 2 * points[:, 0]
    assert metric_contrast(fd.FunctionSpace(mesh, "Q", 1)) == pytest.approx(3)


def test_misuse_is_explained():
    space = fd.FunctionSpace(unit_mesh(2, 2), "RT", 1)
    with pytest.raises(BrasError, match="one field at a time"):
        metric_contrast(space * space)
    with pytest.raises(BrasError, match="own topology"):
        metric_contrast(space, reference=unit_mesh(2, 2))
