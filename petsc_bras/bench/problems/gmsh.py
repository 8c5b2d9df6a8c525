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


def _plain_bytes(path: Path) -> bytes:
    """The file as PETSc's reader wants it: without the byte-order marks and line ends that editors add."""
    try:
        data = path.read_bytes()
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16").encode()
    except (OSError, UnicodeError) as error:
        raise BrasError(f"Cannot read the mesh {path}: {getattr(error, 'strerror', None) or error}.") from None
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = data[:64].split()
    if len(header) < 3 or header[0] != b"$MeshFormat":
        raise BrasError(f"The mesh {path} is not a Gmsh file: it does not start with $MeshFormat. {_EXPORT}.")
    return b"\n".join(data.splitlines()) + b"\n" if header[2] == b"0" else data


def _load(copy: str, path: Path, comm: MPI.Intracomm, space_dim: int) -> PETSc.DMPlex:
    try:
        with OptionsManager({"dm_plex_gmsh_spacedim": space_dim}, "").inserted_options():
            return PETSc.DMPlex().createFromFile(copy, comm=comm)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise BrasError(f"Cannot read the mesh {path}: it is damaged or cut short ({cause}). {_EXPORT}.") from None


def _cells_only(plex: PETSc.DMPlex) -> PETSc.DMPlex:
    """Without the points that no cell uses, such as the centre of an arc."""
    rest = plex.filter(label=plex.getLabel("depth"), value=plex.getDimension(), ignoreHalo=True, sanitizeSubMesh=True)[
        0
    ]
    plex.destroy()
    return rest


def _check(copy: str, path: Path) -> tuple[int, bool]:
    """The dimension of the space that the mesh needs, and whether it has stray points.

    The file is read on this rank alone, where a fault cannot leave the others waiting.
    """
    plex = _load(copy, path, MPI.COMM_SELF, 3)
    cells, vertices = (np.ptp(stratum) for stratum in (plex.getHeightStratum(0), plex.getDepthStratum(0)))
    types = plex.getLabel("celltype")
    first_type = types.getValue(0) if cells else -1
    uniform = cells and types.getStratumSize(first_type) == cells
    linear = plex.getCoordinatesLocal().getSize() == vertices * plex.getCoordinateDim()
    shapes = PETSc.DM.PolytopeType
    known = first_type in (shapes.TRIANGLE, shapes.QUADRILATERAL, shapes.TETRAHEDRON, shapes.HEXAHEDRON)
    dim = plex.getDimension()
    if dim < 2 or not cells:
        raise BrasError(f"The mesh {path} has no surface or volume cells. Put them in a physical group. {_EXPORT}.")
    if not (uniform and known):
        raise BrasError(
            f"The mesh {path} has mixed cell types, or prisms or pyramids, which Firedrake cannot load. {_EXPORT}, "
            "either without Recombine or with Mesh.SubdivisionAlgorithm set to give only quadrilaterals or hexahedra."
        )
    if not linear:
        raise BrasError(f"The mesh {path} has second-order or higher cells, which Firedrake cannot load. {_EXPORT}.")
    plex = _cells_only(plex)
    points = plex.getCoordinatesLocal().array_r.real.reshape(-1, 3)
    flat = dim == 2 and np.ptp(points[:, 2]) <= FLAT * np.ptp(points, axis=0).max()
    stray = len(points) < vertices
    plex.destroy()
    return 2 if flat else 3, stray


def _orient(mesh: Any) -> None:
    """Give a surface the normals that the file's order of vertices implies. H(div) spaces need them."""
    # Firedrake numbers the permutations between its order of a cell's vertices and the file's; the odd ones flip it.
    odd = (0, 1, 1, 0, 0, 1) if mesh.ufl_cell().is_simplex else (0, 1, 1, 0, 1, 0, 0, 1)
    space = fd.FunctionSpace(mesh, "DG", 0)
    sign, cells = fd.Function(space), space.cell_node_map().values[:, 0]
    sign.dat.data[cells] = 1 - 2 * np.take(odd, mesh.topology.entity_orientations[: len(cells), -1])
    tangents = ufl.classes.ReferenceGrad(fd.SpatialCoordinate(mesh))
    mesh.init_cell_orientations(sign * fd.cross(tangents[:, 0], tangents[:, 1]))


def read_mesh(path: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Collective. PETSc reads a copy with a plain name, because it expands ${...} and ~ in the names it is given."""
    with tempfile.TemporaryDirectory() as folder:
        copy, facts = f"{folder}/mesh.msh", (0, False)
        with together(comm):
            if comm.rank == 0:
                Path(copy).write_bytes(_plain_bytes(path))
                facts = _check(copy, path)
        copy, (space_dim, stray) = comm.bcast((copy, facts))
        plex = _load(copy, path, comm, space_dim)
    mesh = fd.Mesh(_cells_only(plex) if stray else plex, comm=comm)
    if mesh.geometric_dimension > mesh.topological_dimension:
        _orient(mesh)
    return mesh
