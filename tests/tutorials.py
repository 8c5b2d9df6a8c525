"""Run a tutorial, and compare what it prints with the output on its page."""

import contextlib
import re
import runpy

import pytest

import refresh
from helpers import COMM

NUMBER = re.compile(r"\d[\d.e+-]*")


def iteration_counts(text):
    return [int(count) for count in re.findall(r"(\d+) iterations", text)]


def check_tutorial(page, folder, capfd):
    """The script checks its own answers. Its iteration counts vary a little with the versions and the processor."""
    with contextlib.chdir(folder):
        runpy.run_path(str(page.with_suffix(".py")))

    printed = COMM.bcast(capfd.readouterr().out)
    shown = refresh.OUTPUT.search(page.read_text())[0]
    assert NUMBER.sub("#", printed) == NUMBER.sub("#", shown)
    assert iteration_counts(printed) == pytest.approx(iteration_counts(shown), rel=0.3, abs=2)
