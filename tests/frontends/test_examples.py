"""The examples, and C programs that get the types from -dll_append alone. Each checks its own answer."""

import sys

import pytest

from helpers import SOLVERS, compiled, run, succeed

pytestmark = [pytest.mark.arrays, pytest.mark.subprocesses]


def words(options):
    return [word for name, value in options.items() for word in (f"-{name}", value)]


@pytest.fixture(scope="module")
def load():
    return "-dll_append", succeed("petsc-bras", "library").strip()


@pytest.fixture(scope="module", params=["examples/mass.c", "tests/weighted_plex.c"])
def program(request, tmp_path_factory):
    return compiled(request.param, tmp_path_factory.mktemp("c"))


@pytest.mark.parametrize(("name", "ranks"), [("element", 1), ("fast", 2)])
def test_c_programs(program, load, name, ranks):
    assert succeed(program, *load, *words(SOLVERS[name]), ranks=ranks).count("iterations, error") == 1


@pytest.mark.parametrize("program", ["examples/mass.c"], indirect=True)
def test_a_c_program_without_elements_is_told_what_to_call(program, load):
    result = run(program, *load, "-pc_type", "bras", "-attach", "false", ranks=2)
    assert result.returncode != 0
    assert "in C, PetscBrasAttachElements()" in result.stderr


@pytest.mark.parametrize(
    ("example", "name", "ranks"), [("numpy_p1", "aij", 2), ("scikit_fem", "element", 1), ("dmplex", "fast", 3)]
)
def test_python_examples(example, name, ranks, load):
    output = succeed(
        sys.executable,
        f"examples/{example}.py",
        *(load if example == "dmplex" else ()),
        *words(SOLVERS[name]),
        ranks=ranks,
    )
    assert output.startswith(f"{SOLVERS[name]['ksp_type']} with bras")
