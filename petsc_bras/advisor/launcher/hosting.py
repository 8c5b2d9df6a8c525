"""Run a program as Python would, and learn when it imports a module or starts PETSc."""

import builtins
import importlib.machinery
import importlib.util
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class _ImportWatcher:
    """An import finder that leaves the finding to the others, and calls `action` once one module has run."""

    def __init__(self, name: str, action: Callable[[Any], None]) -> None:
        self._name = name
        self._action = action
        self._is_finding = False

    def find_spec(self, name: str, *unused: object) -> importlib.machinery.ModuleSpec | None:
        if name != self._name or self._is_finding:
            return None
        self._is_finding = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_finding = False
        if spec is not None and spec.loader is not None:
            self._wrap(spec.loader)
        return spec

    def _wrap(self, loader: Any) -> None:
        own = loader.exec_module

        def execute(module: types.ModuleType) -> None:
            del loader.exec_module
            own(module)
            sys.meta_path.remove(self)
            self._action(module)

        loader.exec_module = execute


def when_imported(name: str, action: Callable[[Any], None]) -> None:
    """Call `action` with a module as soon as that has run. Its import must not have begun."""
    sys.meta_path.insert(0, _ImportWatcher(name, action))


def when_petsc_starts(words: Sequence[str], action: Callable[[], None]) -> None:
    """Add `words` to the command line with which the program starts PETSc, and call `action` once it has."""

    def wrap_start(petsc: Any) -> None:
        own = petsc._initialize

        def initialize(args: Sequence[str] | str | None = None, comm: Any = None) -> None:
            petsc._initialize = own
            if words:
                given = args.split() if isinstance(args, str) else args
                args = [*(given or sys.argv[:1]), *words]
            own(args, comm)
            action()

        petsc._initialize = initialize

    def wrap_import(library: Any) -> None:
        own = library.ImportPETSc

        def import_petsc(*arguments: Any, **keywords: Any) -> Any:
            library.ImportPETSc = own
            petsc = own(*arguments, **keywords)
            wrap_start(petsc)
            return petsc

        library.ImportPETSc = import_petsc

    when_imported("petsc4py.lib", wrap_import)


class Program:
    """A Python program, given by its command line and its source."""

    def __init__(self, words: Sequence[str], source: bytes) -> None:
        self._words = words
        self._source = source
        self._path = Path(words[0]).absolute()
        self._folder = self._path.resolve().parent
        #: The standard modules in whose place the program would import a file of its own, such as statistics.py.
        self._shadowed = set()
        if not sys.flags.safe_path:
            self._shadowed = {name for name in sys.stdlib_module_names if self._shadows(name)}

    def _shadows(self, name: str) -> bool:
        if name in sys.builtin_module_names or name == "encodings":  # Python has these before any program starts
            return False
        spec = importlib.machinery.PathFinder.find_spec(name, [str(self._folder)])
        if spec is None or spec.origin is None:
            return False
        return importlib.machinery.FrozenImporter.find_spec(name) is None

    def _remove_shadowed(self) -> dict[str, types.ModuleType]:
        """Take the shadowed modules out of `sys.modules`, and return them."""
        names = [name for name in sys.modules if name.partition(".")[0] in self._shadowed]
        return {name: sys.modules.pop(name) for name in names}

    @contextmanager
    def modules_hidden(self) -> Iterator[None]:
        """Let our own imports find the standard library, whatever the program's modules are called."""
        if not self._shadowed:
            yield
            return

        path = sys.path
        modules = self._remove_shadowed()
        sys.path = [folder for folder in path if folder != str(self._folder)]
        try:
            yield
        finally:
            sys.path = path
            self._remove_shadowed()
            sys.modules.update(modules)

    def run(self) -> BaseException | None:
        """Run it as `__main__`, and return what it has raised, with only its own frames in the traceback."""
        module = types.ModuleType("__main__")
        loader = importlib.machinery.SourceFileLoader("__main__", str(self._path))
        vars(module).update(__file__=str(self._path), __cached__=None, __loader__=loader, __builtins__=builtins)
        sys.modules["__main__"] = module
        sys.argv = list(self._words)
        if not sys.flags.safe_path:
            sys.path[0] = str(self._folder)
        self._remove_shadowed()

        try:
            exec(compile(self._source, self._path, "exec", dont_inherit=True), vars(module))
        except BaseException as error:
            assert error.__traceback__ is not None
            return error.with_traceback(error.__traceback__.tb_next)
        return None
