"""Gmsh files as people have them."""

import codecs

import firedrake as fd
import pytest

from petsc_bras import BrasError
from petsc_bras.bench.problems.gmsh import read_mesh

import msh
from helpers import COMM, SOLVERS

pytestmark = pytest.mark.mpi
VERSIONS = pytest.mark.parametrize("version", ["2.2", "4.1"])


@pytest.fixture
def read(shared_folder):
    def read(data):
        path = shared_folder / "maillage d'été ${HOME}.MSH"
        if COMM.rank == 0:
            path.write_bytes(data)
        return read_mesh(path)

    return read


@VERSIONS
@pytest.mark.parametrize("encoding", ["text", "binary", "windows", "notepad"])
@pytest.mark.parametrize(("shape", "volume"), [(msh.SQUARE, 4), (msh.CORNER, 4 / 3)], ids=["triangles", "tetrahedra"])
def test_each_variant_gives_the_mesh(read, version, encoding, shape, volume):
    data = msh.contents(*shape, version, binary=encoding == "binary")
    if encoding in ("windows", "notepad"):
        data = codecs.BOM_UTF8 * (encoding == "notepad") + data.replace(b"\n", b"\r\n")
    mesh = read(data)
    x = fd.SpatialCoordinate(mesh)[0]
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(volume)
    for options in SOLVERS.values():
        projected = fd.project(
            x, fd.FunctionSpace(mesh, "Lagrange", 1), solver_parameters=options | {"ksp_rtol": 1e-12}
        )
        assert fd.errornorm(x, projected) < 1e-10


@VERSIONS
def test_what_firedrake_cannot_load_is_named(read, version):
    corners = [[0, 0, 0], [2, 0, 0], [0, 2, 0]]
    for shape, message in (
        (
            ([*corners, [1, 0, 0], [1, 1, 0], [0, 1, 0]], {msh.QUADRATIC_TRIANGLE: [[1, 2, 3, 4, 5, 6]]}),
            "second-order.*-order 1",
        ),
        (
            ([*corners, [2, 2, 0], [3, 1, 0]], {msh.QUADRILATERAL: [[1, 2, 4, 3]], msh.TRIANGLE: [[2, 5, 4]]}),
            "mixed cell.*Export",
        ),
    ):
        with pytest.raises(BrasError, match=message):
            read(msh.contents(*shape, version))


@VERSIONS
@pytest.mark.parametrize("binary", [False, True])
def test_a_damaged_file_is_refused_on_every_rank(read, version, binary):
    data = msh.contents(*msh.SQUARE, version, binary)
    for damaged, message in (
        (data[:-30], "damaged or cut short"),
        (b"", "not a Gmsh file"),
        (b"Point(1) = {0, 0, 0};", "not a Gmsh"),
    ):
        with pytest.raises(BrasError, match=message):
            read(damaged)


@VERSIONS
@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals"])
def test_a_surface_keeps_its_third_coordinate_and_its_normals(read, version, shape):
    points = [[x, y, z] for z in (0, 2) for y in (0, 2) for x in (0, 2)]
    faces = [[1, 3, 4, 2], [5, 6, 8, 7], [1, 2, 6, 5], [3, 7, 8, 4], [1, 5, 7, 3], [2, 4, 8, 6]]  # seen from outside
    halves = [half for a, b, c, d in faces for half in ([a, b, c], [c, d, a])]
    mesh = read(
        msh.contents(points, {msh.TRIANGLE: halves} if shape == "triangles" else {msh.QUADRILATERAL: faces}, version)
    )
    outward = fd.assemble(fd.dot(fd.SpatialCoordinate(mesh) - fd.Constant((1, 1, 1)), fd.CellNormal(mesh)) * fd.dx)
    assert mesh.geometric_dimension == 3
    assert outward == pytest.approx(24)


@VERSIONS
@pytest.mark.parametrize("listed", [False, True], ids=["only a node", "a point element"])
@pytest.mark.parametrize(("shape", "dim", "volume"), [(msh.SQUARE, 2, 4), (msh.CORNER, 3, 4 / 3)], ids=["2D", "3D"])
def test_a_vertex_that_no_cell_uses_is_left_out(read, version, listed, shape, dim, volume):
    mesh = read(msh.contents([*shape[0], [5, 5, 5]], ({msh.POINT: [[6]]} if listed else {}) | shape[1], version))
    assert mesh.geometric_dimension == dim
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(volume)
    assert fd.FunctionSpace(mesh, "Lagrange", 1).dim() == 5
