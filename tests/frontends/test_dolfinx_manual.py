"""The manual's tutorial for DOLFINx, and the README's lines for it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from helpers import COMM, ROOT, snippets
from tutorials import check_tutorial

pytestmark = pytest.mark.dolfinx


def test_the_tutorial_prints_what_its_page_shows(tmp_path, capfd):
    check_tutorial(ROOT / "docs/tutorials/dolfinx_time_loop.md", tmp_path, capfd)


def test_the_readmes_lines_project_a_function():
    """Their block is marked `py`, as those marked `python` run with Firedrake."""
    space = fem.functionspace(mesh.create_unit_square(COMM, 4, 4), ("Lagrange", 2))
    x = ufl.SpatialCoordinate(space.mesh)
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    names = {"a": ufl.inner(u, v) * ufl.dx, "L": ufl.inner(x[0] * x[1], v) * ufl.dx, "bcs": []}

    [code] = snippets((ROOT / "README.md").read_text(), "py")
    exec(code, names)

    points = space.tabulate_dof_coordinates()
    assert np.allclose(names["u"].x.array, points[:, 0] * points[:, 1], atol=1e-6)
