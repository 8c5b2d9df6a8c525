"""Mass-like forms as they occur in other people's Firedrake programs. Each function gives a form and its conditions."""

import firedrake as fd
import numpy as np
from firedrake import DirichletBC, FunctionSpace, TestFunction, TrialFunction, dx, inner

from petsc_bras.bench.problems.meshes import unit_mesh

CASES = {}
EARTH_RADIUS = 6.371e6


def case(function):
    CASES[function.__name__] = function
    return function


def square():
    return unit_mesh(2, 5, perturb=0.15)


def mass(space, weight=1, measure=dx):
    return inner(weight * TrialFunction(space), TestFunction(space)) * measure


def submesh(kind):
    """A square, a mesh of some of its "cells" or of a part of its "boundary", and the measure of both on that."""
    mesh = unit_mesh(2, 6)
    if kind == "boundary":
        part = fd.Submesh(mesh, 1, 1)
        return mesh, part, fd.Measure("dx", part, intersect_measures=(fd.Measure("ds", mesh),))
    mark = fd.Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.3, 1, 0)
    )
    part = fd.Submesh(mesh := fd.RelabeledMesh(mesh, [mark], [7]), 2, 7)
    return mesh, part, fd.Measure("dx", part, intersect_measures=(fd.Measure("dx", mesh),))


def zero_on(space, where):
    return DirichletBC(space, 0, where)


@case
def vector_with_one_component_fixed():
    space = fd.VectorFunctionSpace(square(), "CG", 2)
    return mass(space), [zero_on(space.sub(1), 1), zero_on(space, 4)]


@case
def symmetric_tensor():
    return mass(fd.TensorFunctionSpace(square(), "CG", 1, symmetry=True)), []


@case
def mixed_with_one_component_of_one_field_fixed():
    mesh = square()
    space = FunctionSpace(mesh, "CG", 1) * fd.VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 1)
    (p, u, r), (q, v, s) = fd.TrialFunctions(space), fd.TestFunctions(space)
    return (p * q + inner(u, v) + 0.3 * (p * v[0] + u[0] * q) + r * s) * dx, [zero_on(space.sub(1).sub(0), 2)]


@case
def enriched():
    return mass(
        FunctionSpace(square(), fd.FiniteElement("CG", "triangle", 1) + fd.FiniteElement("B", "triangle", 3))
    ), []


@case
def restricted():
    space = fd.RestrictedFunctionSpace(FunctionSpace(square(), "CG", 2), boundary_set=[1, 3])
    return mass(space), [zero_on(space, 1), zero_on(space, 3)]


@case
def hexahedra():
    mesh = fd.UnitCubeMesh(3, 2, 2, hexahedral=True)
    mesh.coordinates.dat.data[:, 0] *= 1 + 0.3 * mesh.coordinates.dat.data_ro[:, 1]
    return mass(FunctionSpace(mesh, "Q", 2)), []


@case
def thin_prisms_with_terms_on_all_sides():
    space = FunctionSpace(fd.ExtrudedMesh(square(), 3, layer_height=1e-7), "CG", 2, vfamily="CG", vdegree=1)
    return mass(space) + mass(space, 1e-7, fd.ds_t) + mass(space, 0.1, fd.ds_v(1)), [zero_on(space, "bottom")]


@case
def thin_hdiv_prisms():
    element = fd.FiniteElement
    across = fd.HDiv(fd.TensorProductElement(element("RT", "triangle", 1), element("DG", "interval", 0)))
    up = fd.HDiv(fd.TensorProductElement(element("DG", "triangle", 0), element("CG", "interval", 1)))
    return mass(FunctionSpace(fd.ExtrudedMesh(square(), 4, layer_height=1e-6), across + up)), []


@case
def periodic_extrusion():
    return mass(FunctionSpace(fd.ExtrudedMesh(fd.UnitIntervalMesh(6), 3, periodic=True), "CG", 2)), []


@case
def curved_earth():
    mesh = fd.IcosahedralSphereMesh(EARTH_RADIUS, 1, degree=2)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    return mass(FunctionSpace(mesh, "BDM", 1)), []


@case
def metre_thick_shell_of_the_earth():
    mesh = fd.ExtrudedMesh(fd.CubedSphereMesh(EARTH_RADIUS, 1), 3, layer_height=1.0, extrusion_type="radial")
    return mass(FunctionSpace(mesh, "CG", 1), measure=dx(degree=3)), []


@case
def a_dof_twice_in_a_cell():
    space = FunctionSpace(fd.ExtrudedMesh(fd.PeriodicUnitIntervalMesh(6), 1, periodic=True), "CG", 2)
    assert all(len(set(nodes)) < len(nodes) for nodes in space.cell_node_map().values)
    return mass(space), []


@case
def periodic():
    return mass(FunctionSpace(fd.PeriodicUnitSquareMesh(4, 3), "CG", 2)), []


@case
def nanometre_cube():
    mesh = unit_mesh(3, 3, perturb=0.15)
    mesh.coordinates.dat.data[:] *= 1e-9
    return mass(FunctionSpace(mesh, "CG", 1)), []


@case
def tensor_weight():
    mesh = square()
    x, y = fd.SpatialCoordinate(mesh)
    return mass(FunctionSpace(mesh, "RT", 2), fd.as_matrix([[2 + x, y], [y, 3]])), []


@case
def subdomains_and_exterior_facets():
    base = square()
    x, marker = fd.SpatialCoordinate(base)[0], FunctionSpace(base, "DG", 0)
    marks = [fd.Function(marker).interpolate(fd.conditional(test, 1, 0)) for test in (x < 0.3, x > 0.7)]
    space = FunctionSpace(fd.RelabeledMesh(base, marks, [11, 12]), "CG", 2)
    return mass(space) + mass(space, 100, dx(11)) + mass(space, -0.5, dx(12)) + mass(space, 1, fd.ds(2)) + mass(
        space, 0.1, fd.ds
    ), []


@case
def small_stiffness():
    space = FunctionSpace(square(), "CG", 2)
    return mass(space) + 1e-3 * inner(fd.grad(TrialFunction(space)), fd.grad(TestFunction(space))) * dx, [
        zero_on(space, 1)
    ]


@case
def small_curl_curl():
    space = FunctionSpace(unit_mesh(3, 2, perturb=0.15), "N1curl", 1)
    return mass(space) + 1e-3 * inner(fd.curl(TrialFunction(space)), fd.curl(TestFunction(space))) * dx, [
        zero_on(space, 5)
    ]


@case
def aspect_ratio_of_a_million():
    mesh = unit_mesh(2, 6, quadrilateral=True)
    mesh.coordinates.dat.data[:, 1] *= 1e-6
    return mass(FunctionSpace(mesh, "RTCF", 2)), []


@case
def volumes_over_twelve_decades():
    mesh = unit_mesh(2, 20)
    points = mesh.coordinates.dat.data
    points[:] = np.where(points > 0, 10 ** (6.5 * (points - 1)), 0)
    return mass(FunctionSpace(mesh, "CG", 2)), []
