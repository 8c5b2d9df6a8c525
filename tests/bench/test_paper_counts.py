"""CG counts against the paper's three mass tables."""

import functools

import numpy as np
import pytest

import petsc_bras
from petsc_bras.bench import paper
from petsc_bras.bench.problems.mass import mass_system
from petsc_bras.bench.problems.meshes import unit_mesh
from petsc_bras.core.matrices import cell_pattern
from petsc_bras.core.numbering import FreeNumbering

from helpers import SOLVERS, make_ksp

shared_mesh = functools.cache(unit_mesh)


@pytest.mark.parametrize("row", paper.table("mass_tables"), ids=lambda row: "{family}{degree}-{dim}d".format(**row))
def test_cg_iterations(row):
    mesh = shared_mesh(row["dim"], 24 if row["dim"] == 2 else {1: 10, 2: 6, 3: 4, 4: 5}[row["degree"]])
    system = mass_system(mesh, row["family"], row["degree"])
    # Summing the cells here saves compiling Firedrake's own assembly, which test_firedrake.py compares them with.
    elements = petsc_bras.elements_from_form(system.form)
    elements.prepare()
    (group,) = elements.groups
    operator = cell_pattern(elements, FreeNumbering(elements))
    values = group.matrices(np.arange(len(group.dofs))).reshape(len(group.dofs), -1)
    operator.setValuesLocalRCV(group.dofs, group.dofs, values, addv=True)
    operator.assemble()
    petsc_bras.attach(operator, elements)
    ksp = make_ksp(operator, SOLVERS["element"], pc_bras_weights="multiplicity", ksp_rtol=1e-10)
    with system.rhs.dat.vec_ro as b:
        ksp.solve(b, b.duplicate())
    assert ksp.is_converged
    assert abs(ksp.its - row["cg_its_bras"]) <= max(2, 0.1 * row["cg_its_bras"])
