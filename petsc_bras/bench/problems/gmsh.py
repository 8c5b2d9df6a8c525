"""Read a Gmsh file, or say on every rank why it cannot be read."""

import codecs
import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import OptionsManager

from ...core.errors import BrasError, together

#: A surface whose z varies by less than this fraction of its extent is a flat mesh.
FLAT = 1e-13
_EXPORT = "Export it again from Gmsh, as in `gmsh -3 -order 1 -format msh41 model.geo` (-2 for a surface)"
#: Firedrake numbers the permutations between its order of a cell's vertices and the file's. The odd ones flip the cell.
_ODD_PERMUTATIONS = {"triangle": (0, 1, 1, 0, 0, 1), "quadrilateral": (0, 1, 1, 0, 1, 0, 0, 1)}


def _plain_bytes(path: Path) -> bytes:
    """Return the file as PETSc's reader wants it: without the byte-order marks and line ends that editors add."""
    try:
        data = path.read_bytes()
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16").encode()
    except OSError as error:
        raise BrasError(f"Cannot read the mesh {path}: {error.strerror}.") from None
    except UnicodeError as error:
        raise BrasError(f"Cannot read the mesh {path}: {error}.") from None

    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = data[:64].split()
    if len(header) < 3 or header[0] != b"$MeshFormat":
        raise BrasError(f"The mesh {path} is not a Gmsh file: it does not start with $MeshFormat. {_EXPORT}.")
    is_text = header[2] == b"0"
    if is_text:
        return b"\n".join(data.splitlines()) + b"\n"
    return data


def _load(copy: str, path: Path, comm: MPI.Intracomm, space_dim: int) -> PETSc.DMPlex:
    """Read the copy of a file. `path` is the user's name for it."""
    try:
        with OptionsManager({"dm_plex_gmsh_spacedim": space_dim}, "").inserted_options():
            return PETSc.DMPlex().createFromFile(copy, comm=comm)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise BrasError(f"Cannot read the mesh {path}: it is damaged or cut short ({cause}). {_EXPORT}.") from None


def _cells_only(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    """Replace a mesh by one without the points that no cell uses, such as the centre of an arc."""
    depth = plex.getLabel("depth")
    filtered, _ = plex.filter(label=depth, value=plex.getDimension(), ignoreHalo=True, sanitizeSubMesh=True)
    plex.destroy()
    return filtered


def _count_vertices(plex: PETSc.DMPlex) -> int:
    start, end = plex.getDepthStratum(0)
    return end - start


def _check_cells(plex: PETSc.DMPlex, path: Path) -> None:
    """Raise BrasError unless Firedrake can load the mesh's cells."""
    start, end = plex.getHeightStratum(0)
    cells = end - start
    if plex.getDimension() < 2 or cells == 0:
        raise BrasError(f"The mesh {path} has no surface or volume cells. Put them in a physical group. {_EXPORT}.")

    types = plex.getLabel("celltype")
    first_type = types.getValue(0)
    shapes = PETSc.DM.PolytopeType
    supported = (shapes.TRIANGLE, shapes.QUADRILATERAL, shapes.TETRAHEDRON, shapes.HEXAHEDRON)
    if first_type not in supported or types.getStratumSize(first_type) != cells:
        raise BrasError(
            f"The mesh {path} has mixed cell types, or prisms or pyramids, which Firedrake cannot load. {_EXPORT}, "
            "either without Recombine or with Mesh.SubdivisionAlgorithm set to give only quadrilaterals or hexahedra."
        )

    if plex.getCoordinatesLocal().getSize() != _count_vertices(plex) * plex.getCoordinateDim():
        raise BrasError(f"The mesh {path} has second-order or higher cells, which Firedrake cannot load. {_EXPORT}.")


def _examine(copy: str, path: Path) -> tuple[int, bool]:
    """Return the dimension of the space that the mesh needs, and whether it has points that no cell uses.

    The file is read on this rank alone, where a fault cannot leave the others waiting.
    """
    plex = _load(copy, path, MPI.COMM_SELF, 3)
    _check_cells(plex, path)
    vertices = _count_vertices(plex)

    plex = _cells_only(plex)
    points = plex.getCoordinatesLocal().array_r.real.reshape(-1, 3)
    has_unused_points = len(points) < vertices
    extents = np.ptp(points, axis=0)
    space_dim = 3
    if plex.getDimension() == 2 and extents[2] <= FLAT * extents.max():
        space_dim = 2
    plex.destroy()
    return space_dim, has_unused_points


def _orient(mesh: Any) -> None:
    """Give a surface the normals that the file's order of vertices implies. H(div) spaces need them."""
    space = fd.FunctionSpace(mesh, "DG", 0)
    cells = space.cell_node_map().values[:, 0]
    permutations = mesh.topology.entity_orientations[: len(cells), -1]
    sign = fd.Function(space)
    sign.dat.data[cells] = 1 - 2 * np.take(_ODD_PERMUTATIONS[mesh.ufl_cell().cellname], permutations)

    tangents = ufl.classes.ReferenceGrad(fd.SpatialCoordinate(mesh))
    mesh.init_cell_orientations(sign * fd.cross(tangents[:, 0], tangents[:, 1]))


def read_mesh(path: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Return the Firedrake mesh in a Gmsh file. Collective.

    Raises
    ------
    BrasError
        On every rank, if the file cannot be read or Firedrake cannot load its cells.
    """
    with tempfile.TemporaryDirectory() as folder:
        # PETSc reads a copy with a plain name, because it expands ${...} and ~ in the names that it is given.
        copy = f"{folder}/mesh.msh"
        facts = (0, False)
        with together(comm):
            if comm.rank == 0:
                Path(copy).write_bytes(_plain_bytes(path))
                facts = _examine(copy, path)
        space_dim, has_unused_points = comm.bcast(facts)
        plex = _load(comm.bcast(copy), path, comm, space_dim)

    if has_unused_points:
        plex = _cells_only(plex)
    mesh = fd.Mesh(plex, comm=comm)
    if mesh.geometric_dimension > mesh.topological_dimension:
        _orient(mesh)
    return mesh
