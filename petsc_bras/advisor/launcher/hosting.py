"""Run a program as Python would, and learn when it imports a module or starts PETSc."""

import builtins
import importlib.machinery
import importlib.util
import sys
import types
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


class _ImportWatcher:
    """A finder that leaves the finding to the others."""

    def __init__(self, name: str, action: Callable[[Any], None]) -> None:
        self._name, self._action, self._finding = name, action, False

    def find_spec(self, name: str, *unused: object) -> importlib.machinery.ModuleSpec | None:
        if name != self._name or self._finding:
            return None
        self._finding = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._finding = False
        loader: Any = spec and spec.loader
        if loader is not None:
            own = loader.exec_module

            def execute(module: types.ModuleType) -> None:
                del loader.exec_module
                own(module)
                sys.meta_path.remove(self)
                self._action(module)

            loader.exec_module = execute
        return spec


def when_imported(name: str, action: Callable[[Any], None]) -> None:
    """Give the action a module as soon as that has run. Its import must not have begun."""
    sys.meta_path.insert(0, _ImportWatcher(name, action))


def when_petsc_starts(words: Sequence[str], action: Callable[[], None]) -> None:
    """The program starts PETSc in its own way, but with these words after its own."""

    def wrap_start(petsc: Any) -> None:
        own = petsc._initialize

        def initialize(args: Sequence[str] | str | None = None, comm: Any = None) -> None:
            petsc._initialize, given = own, args.split() if isinstance(args, str) else args
            own([*(given or sys.argv[:1]), *words] if words else args, comm)
            action()

        petsc._initialize = initialize

    def wrap_import(library: Any) -> None:
        own = library.ImportPETSc

        def import_petsc(*arguments: Any, **keywords: Any) -> Any:
            library.ImportPETSc = own
            wrap_start(petsc := own(*arguments, **keywords))
            return petsc

        library.ImportPETSc = import_petsc

    when_imported("petsc4py.lib", wrap_import)


def run_as_main(words: Sequence[str], source: bytes) -> BaseException | None:
    """Returns what the program has raised, with its own frames alone."""
    path, module = Path(words[0]).absolute(), types.ModuleType("__main__")
    loader = importlib.machinery.SourceFileLoader("__main__", str(path))
    vars(module).update(__file__=str(path), __cached__=None, __loader__=loader, __builtins__=builtins)
    sys.modules["__main__"], sys.argv = module, [*words]
    if not sys.flags.safe_path:
        sys.path[0] = str(path.resolve().parent)
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except BaseException as error:
        return error.with_traceback(error.__traceback__ and error.__traceback__.tb_next)
    return None
