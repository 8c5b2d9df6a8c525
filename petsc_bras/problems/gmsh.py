"""Read a Gmsh file, or say on every rank why it cannot be read."""

import codecs
import tempfile
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..errors import BrasError, together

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


def _check(copy: str, path: Path) -> None:
    """Read the file on this rank alone, where a fault cannot leave the others waiting."""
    try:
        plex = PETSc.DMPlex().createFromFile(copy, comm=PETSc.COMM_SELF)
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise BrasError(f"Cannot read the mesh {path}: it is damaged or cut short ({cause}). {_EXPORT}.") from None
    cells, vertices = (np.ptp(stratum) for stratum in (plex.getHeightStratum(0), plex.getDepthStratum(0)))
    types = plex.getLabel("celltype")
    first_type = types.getValue(0) if cells else -1
    uniform = cells and types.getStratumSize(first_type) == cells
    linear = plex.getCoordinatesLocal().getSize() == vertices * plex.getCoordinateDim()
    shapes = PETSc.DM.PolytopeType
    known = first_type in (shapes.TRIANGLE, shapes.QUADRILATERAL, shapes.TETRAHEDRON, shapes.HEXAHEDRON)
    dim = plex.getDimension()
    plex.destroy()
    if dim < 2 or not cells:
        raise BrasError(f"The mesh {path} has no surface or volume cells. Put them in a physical group. {_EXPORT}.")
    if not (uniform and known):
        raise BrasError(
            f"The mesh {path} has mixed cell types, or prisms or pyramids, which Firedrake cannot load. {_EXPORT}, "
            "either without Recombine or with Mesh.SubdivisionAlgorithm set to give only quadrilaterals or hexahedra."
        )
    if not linear:
        raise BrasError(f"The mesh {path} has second-order or higher cells, which Firedrake cannot load. {_EXPORT}.")


def read_mesh(path: Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Collective. PETSc reads a copy with a plain name, because it expands ${...} and ~ in the names it is given."""
    with tempfile.TemporaryDirectory() as folder:
        copy = f"{folder}/mesh.msh"
        with together(comm):
            if comm.rank == 0:
                Path(copy).write_bytes(_plain_bytes(path))
                _check(copy, path)
        return fd.Mesh(comm.bcast(copy), comm=comm)
