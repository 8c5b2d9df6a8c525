"""The contract of -pc_type bras with PETSc: options, view, events and life cycle."""

import numpy as np
import pytest
from petsc4py import PETSc

import petsc_bras

from helpers import SOLVERS, Problem, applied, close, distributed, events, make_ksp, solve, view_of

pytestmark = [pytest.mark.mpi, pytest.mark.three_ranks, pytest.mark.arrays]
BRAS = {"pc_type": "bras"}


def test_two_prefixes_do_not_affect_each_other():
    problem = Problem.chain(0)
    operator = problem.operator()
    first, second = (make_ksp(operator, BRAS, pc_bras_weights=weights).pc for weights in ("multiplicity", "diagonal"))
    for pc, weights in ((first, "multiplicity"), (second, "diagonal"), (first, "multiplicity")):
        assert pc.getType() == "bras"
        assert close(applied(pc.apply, operator), problem.reference(weights)[1], 1e-6)
    second.destroy()
    assert close(applied(first.apply, operator), problem.reference("multiplicity")[1], 1e-6)


def test_a_bad_value_names_the_option_and_the_choices():
    with pytest.raises(
        PETSc.Error, match=r"-test\d+_pc_bras_storage must be one of auto, aij, element, tensor, not 'csr'"
    ):
        make_ksp(Problem.chain(0).operator(), BRAS, pc_bras_storage="csr")


def test_a_stray_python_type_does_not_replace_the_method():
    ksp = make_ksp(Problem.chain(0).operator(), SOLVERS["fast"], pc_python_type="no.Such", ksp_python_type="no.Such")
    solve(ksp, np.ones(92))


def test_an_option_changed_after_set_up_takes_effect():
    problem = Problem.chain(0)
    ksp = make_ksp(operator := problem.operator(), BRAS)
    ksp.setUp()
    PETSc.Options(ksp.getOptionsPrefix())["pc_bras_weights"] = "multiplicity"
    ksp.setFromOptions()
    assert close(applied(ksp.pc.apply, operator), problem.reference("multiplicity")[1], 1e-6)


def test_view_before_and_after_set_up(shared_folder):
    ksp = make_ksp(Problem.chain(0, constrained=(3,)).operator(), BRAS)
    assert "not set up yet" in view_of(ksp.pc, shared_folder)
    ksp.setUp()
    text = view_of(ksp, shared_folder)
    for expected in (
        "type: bras",
        "weights: diagonal (auto)",
        "storage: element (auto)",
        "30 cells, 92 DOFs, 1 constrained",
    ):
        assert text.count(expected) == 1
    ksp.pc.view(PETSc.Viewer().createBinary(str(shared_folder / "view.bin"), "w"))


@pytest.mark.parametrize("name", SOLVERS)
def test_new_values_new_size_reset_and_change_of_type(name):
    problem = Problem.chain(0)
    ksp = make_ksp(operator := problem.operator(), SOLVERS[name])
    solve(ksp, np.ones(problem.size))
    problem.matrices[::2] *= 1e3  # in place: the attached arrays are read again
    distributed(problem.reference()[0], problem.rows).copy(operator)
    assert close(solve(ksp, np.ones(92)), np.linalg.solve(problem.reference()[0], np.ones(92)), 1e-8)
    assert close(applied(ksp.pc.apply, operator), problem.reference()[1], 1e-6)

    ksp.reset()
    ksp.reset()
    problem = Problem.chain(1, cells=7)
    ksp.setOperators(problem.operator())
    expected = np.linalg.solve(problem.reference()[0], np.ones(problem.size))
    assert close(solve(ksp, np.ones(problem.size)), expected, 1e-9)
    for ksp_type, pc_type in (("cg", "jacobi"), (SOLVERS[name]["ksp_type"], "bras")):
        ksp.setType(ksp_type)
        ksp.pc.setType(pc_type)
        assert close(solve(ksp, np.ones(problem.size)), expected, 1e-9)
    ksp.destroy()


@pytest.mark.parametrize("name", ["element", "fast"])
def test_events_and_no_set_up_for_unchanged_values(name):
    before = {event: events(event) for event in ("BRASSetUp", "BRASInverseMult")}
    ksp = make_ksp(operator := Problem.chain(0).operator(), SOLVERS[name])
    solve(ksp, np.ones(92))
    assert events("BRASInverseMult") - before["BRASInverseMult"] in (ksp.its, ksp.its + 1)
    operator.stateIncrease()
    solve(ksp, np.ones(92))
    assert events("BRASSetUp") - before["BRASSetUp"] == 1


@pytest.mark.parametrize("name", SOLVERS)
def test_an_operator_without_elements_says_how_to_supply_them(name):
    with pytest.raises(PETSc.Error, match=r"no element matrices.*petsc_bras\.attach"):
        make_ksp(distributed(np.eye(5)), SOLVERS[name]).setUp()


def test_elements_of_another_size_are_refused():
    petsc_bras.attach(operator := distributed(np.eye(5)), Problem.chain(0).elements())
    with pytest.raises(PETSc.Error, match="Attach those of this very operator"):
        make_ksp(operator, BRAS).setUp()


@pytest.mark.parametrize("storage", ["element", "aij"])
def test_auto_keeps_to_diagonal_weights_where_a_cell_is_too_ill_conditioned_for_blocks(
    storage, shared_folder, monkeypatch
):
    monkeypatch.setattr("petsc_bras.solvers.cells.choose_weights", lambda elements, kind: "block")
    problem = Problem.chain(0, interior=0)
    operator, options = problem.operator(), BRAS | {"pc_bras_storage": storage}
    problem.matrices[8] = np.eye(4)
    problem.matrices[5:12, :2, :2] += 1e12 * np.outer(*[[0.6, 0.8]] * 2)
    with pytest.raises(PETSc.Error, match="not positive definite"):
        make_ksp(operator, options, pc_bras_weights="block").setUp()
    (ksp := make_ksp(operator, options)).setUp()
    assert "weights: diagonal (auto)" in view_of(ksp, shared_folder)
