"""How a program's solver is recognised in the next run: by its prefix, the line that made it, and its form."""

import functools
import re
import sys
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, NamedTuple

#: A solver counts as made by the innermost code that is not in one of these packages.
_LIBRARIES = {
    *("firedrake", "pyadjoint", "pyop2", "petsctools", "dolfinx", "dolfinx_mpc", "petsc4py"),
    *("petsc_bras", "petsc_bras_launcher", "functools", "contextlib", "decorator"),
}


class Site(NamedTuple):
    """A line of the program."""

    file: str
    line: int

    @classmethod
    def of_caller(cls) -> "Site":
        """Return the innermost line that is running, outside the libraries."""
        frame = sys._getframe()
        while frame.f_back is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
            frame = frame.f_back
        return cls(PurePath(frame.f_code.co_filename).name, frame.f_lineno)


@dataclass(frozen=True)
class FormKind:
    """A description of a bilinear form that is the same on any mesh, and with any coefficients."""

    #: The space and the terms. Labels are made from these two, so their wording must never change.
    space: str = ""
    details: str = ""
    #: The space as the program has named it.
    name: str = field(default="", compare=False)


@dataclass(eq=False)
class ExactForm:
    """A bilinear form with its conditions. Two that are equal give the same matrix, now and at any later time."""

    #: The terms, where they are integrated, and the constrained DOFs.
    description: object
    #: The meshes, coefficients and constants. These must be the very same objects, as their values may change.
    inputs: list[object]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ExactForm):
            return NotImplemented
        return list(map(id, self.inputs)) == list(map(id, other.inputs)) and self.description == other.description


@dataclass(frozen=True)
class Identity:
    """Solvers that agree in this count as one, in this run and in the next."""

    #: The program's own prefix. It is None if the library has merely numbered the solver.
    prefix: str | None
    site: Site
    kind: FormKind

    @functools.cached_property
    def digest(self) -> str:
        """Four hexadecimal digits, which depend on everything but the line number."""
        text = ascii((self.prefix, self.site.file, self.kind.space, self.kind.details))
        return f"{zlib.crc32(text.encode()) % 16**4:04x}"

    @functools.cached_property
    def label(self) -> str:
        """A prefix that `petsc-bras run` gives the solver besides its own."""
        stem = re.sub("[^a-z0-9]+", "_", PurePath(self.site.file).stem.lower())[:40].strip("_")
        if not stem[:1].isalpha():
            stem = "at_" + stem
        return f"{stem}_{self.site.line}_{self.digest}_"

    @functools.cached_property
    def prefixes(self) -> tuple[str, ...]:
        """The prefixes by which a file can name the solver, in lower case. The last one wins."""
        if self.prefix is None:
            return (self.label,)
        return (self.prefix.lower(), self.label)


def space_name(fields: Iterable[Any], name_of: Callable[[Any], str]) -> str:
    """Join the names of a space's fields. The program must go on even if `name_of` cannot describe an element."""
    names = []
    for space in fields:
        try:
            names.append(name_of(space))
        except Exception:
            names.append("?")
    return " x ".join(names)


def with_copies(name: str, copies: int) -> str:
    """Return the name of a space that has so many copies of an element."""
    if copies > 1:
        return f"{name}^{copies}"
    return name


def terms_in(form: Any) -> list[str]:
    """Return the kinds of integral and of derivative in a UFL form."""
    import ufl
    from ufl.corealg.traversal import unique_pre_traversal

    if not isinstance(form, ufl.Form):
        return []
    names = set()
    for integral in form.integrals():
        names.add(integral.integral_type())
        nodes = unique_pre_traversal(integral.integrand())
        names.update(type(node).__name__ for node in nodes if isinstance(node, ufl.classes.CompoundDerivative))
    return sorted(names)
