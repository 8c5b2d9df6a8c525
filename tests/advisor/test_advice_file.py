"""The format of options files, and of the advice in them."""

import pytest

from petsc_bras.advisor.launcher import advice_file, options_file
from petsc_bras.advisor.launcher.advice_file import Assumptions

from helpers import ROOT

pytestmark = pytest.mark.quick
ASSUMED = Assumptions("12ab", frozenset(["cg/jacobi", "preonly/lu"]), 1e-10 / 3, 500, 10, 20, has_pmat=True)
ADVICE = [ASSUMED.comment("Mass_"), "-Mass_ksp_type bras", "-Mass_pc_type bras", "-Mass_ksp_rtol 1e-11"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_an_options_file_in_any_encoding(encoding, end, tmp_path):
    lines = ["-a 1 # é -b", "", "  ", "-prefix_push p_", '-c "x # y" -d -1e-3', "-prefix_pop", "! -e", "-f"]
    path = tmp_path / "file"
    path.write_bytes(end.join(lines).encode(encoding))
    assert options_file.read(path) == [("a", "1", 1), ("p_c", "x # y", 5), ("p_d", "-1e-3", 5), ("f", None, 8)]


def test_assumptions_come_back_as_they_were_written():
    advice = advice_file.parse(ADVICE).advice["mass_"]
    assert advice.assumptions == ASSUMED
    assert advice.options == {"ksp_type": "bras", "pc_type": "bras", "ksp_rtol": "1e-11"}


def test_only_the_options_of_the_linear_solver_are_advice():
    contents = advice_file.parse([*ADVICE, "-mass_ksp_view", "-mass_snes_monitor", "-mass_lumped_pc_type jacobi"])
    assert "ksp_view" in contents.advice["mass_"].options
    assert [entry.name for entry in contents.ordinary] == ["mass_snes_monitor", "mass_lumped_pc_type"]


@pytest.mark.parametrize("lines", [ADVICE[1:], [*ADVICE, "-mass_pc_type lu"]], ids=["no comment", "another type"])
def test_edited_advice_becomes_ordinary_options(lines):
    contents = advice_file.parse(lines)
    assert contents.advice == {}
    assert contents.ordinary == contents.entries


def test_advice_of_release_cade211_is_recognised():
    contents = advice_file.read(ROOT / "tests/releases/cade211/advised_dolfinx.options")
    assert {prefix: advice.assumptions for prefix, advice in contents.advice.items()} == {
        "mass_": None,
        "advised_dolfinx_25_9d50_": None,
    }
    assert contents.ordinary == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (ADVICE[0].replace("assumptions 1", "assumptions 2"), "line 2 has format version '2'"),
        (ADVICE[0].partition(" size")[0], "assumptions on line 2 are damaged"),
        (ADVICE[0].replace("rtol=", "rtol=x"), "assumptions on line 2 are damaged"),
        ("-options_file more", "on line 2 cannot be followed"),
        ("-Options_file_yaml more", "on line 2 cannot be followed"),
        ("\x1b[1m-ksp_type cg", "line 2 has a control character"),
        ("ksp_type cg", "line 2 is not of the form"),
    ],
)
def test_a_bad_line_is_named(line, message):
    with pytest.raises(ValueError, match=message):
        advice_file.parse(["", line])
