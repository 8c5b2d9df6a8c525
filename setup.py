"""Compiles the C against the PETSc of the installing interpreter's petsc4py. The metadata is in pyproject.toml."""

import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildLibraries(build_ext):
    """The libraries are plain shared objects, so that PETSc can load them into a C program too."""

    def run(self) -> None:
        root = Path(__file__).parent
        target = root if self.inplace else Path(self.build_lib)
        runpy.run_path(str(root / "petsc_bras/native/build.py"))["build"](target / "petsc_bras/native/lib")

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


# The extension has no sources: it only marks the wheel as compiled, and has build_ext run.
setup(ext_modules=[Extension("petsc_bras.native.lib", [])], cmdclass={"build_ext": BuildLibraries})
