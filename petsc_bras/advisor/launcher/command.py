"""The flags of `petsc-bras run` and `advise`, their checks, and their exit status."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from . import advice_file, element_names, hosting
from .import_timer import ImportTime, ImportTimer

Result = TypeVar("Result")

_DESCRIPTIONS = {
    "run": "Run a Python program unchanged, with our types registered.",
    "advise": "Run a Python program with its own solvers, try ours beside each, and tell which of them win.",
}


class _Parser(argparse.ArgumentParser):
    fail: Callable[[str], NoReturn]

    def error(self, message: str) -> NoReturn:
        self.fail(f"{self.prog}: error: {message}")


def _parser(command: str, fail: Callable[[str], NoReturn]) -> _Parser:
    flags = "[--options FILE]" if command == "run" else "[--output FILE] [--enough]"
    usage = f"%(prog)s {flags} PROGRAM.py [ARGUMENT...]"
    parser = _Parser(f"petsc-bras {command}", usage, _DESCRIPTIONS[command], allow_abbrev=False)
    parser.fail = fail
    if command == "run":
        parser.add_argument(
            "--options", type=Path, metavar="FILE", help="PETSc options that win over the program's own"
        )
    else:
        parser.add_argument("--output", type=Path, metavar="FILE", help="write the advice here, for `petsc-bras run`")
        parser.add_argument("--enough", action="store_true", help="stop the program once enough has been seen")
    parser.add_argument("words", nargs=argparse.REMAINDER, metavar="PROGRAM.py [ARGUMENT...]")
    return parser


def _read(parser: _Parser, what: str, path: Path, reader: Callable[[Path], Result]) -> Result:
    """Return `reader(path)`, or exit with a message."""
    try:
        return reader(path)
    except (OSError, ValueError) as error:
        parser.error(f"Cannot read the {what} {path}: {getattr(error, 'strerror', None) or error}.")


def _writable(parser: _Parser, path: Path, program: Path) -> Path:
    """Check that a file can be written. Return its absolute path, since the program may change its folder."""
    try:
        if path.exists() and (not path.is_file() or path.samefile(program)):
            parser.error(f"Cannot write {path}: it is the program, or not a regular file. Give another name.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        parser.error(f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is yours.")
    return path.resolve()


class _Host:
    """Runs a program, and creates the listener once the program has started PETSc.

    `create` gets the module of ours that is named `module`, and the time of our imports. `petsc_words` are added to
    PETSc's command line.
    """

    def __init__(
        self,
        program: hosting.Program,
        module: str,
        create: Callable[[Any, ImportTime], Any],
        petsc_words: Sequence[str],
    ) -> None:
        self._module = module
        self._program = program
        self._create = create
        self._timer: ImportTimer | None = None
        self._listener: Any = None
        hosting.when_petsc_starts(petsc_words, self._import_package)
        hosting.when_imported("petsc_bras", lambda package: self._listen())
        hosting.when_imported("firedrake", lambda module: self._adapt("firedrake"))
        hosting.when_imported("dolfinx.fem.petsc", lambda module: self._adapt("dolfinx"))

    def _import_package(self) -> None:
        if "petsc_bras" in sys.modules:  # it is the package itself that starts PETSc
            return
        with self._program.modules_hidden():
            for name in ("mpi4py.MPI", "scipy.linalg", "scipy.sparse"):  # most programs import these anyway
                importlib.import_module(name)
            self._timer = ImportTimer()
            importlib.import_module("petsc_bras")

    def _listen(self) -> None:
        if self._timer is None:  # the program has imported the package itself
            self._timer = ImportTimer()
        with self._program.modules_hidden():
            module = importlib.import_module(f"petsc_bras.advisor.{self._module}")
        self._listener = self._create(module, self._timer.stop())

    def _adapt(self, library: str) -> None:
        with self._program.modules_hidden():
            adapter = importlib.import_module(f"petsc_bras.advisor.{library}")
        adapter.adapt(self._listener)

    def run(self, *, must_report: bool) -> BaseException | None:
        """Return the error to end with, if any. With `must_report`, report even if the program has not used PETSc."""
        process = os.getpid()
        error = self._program.run()
        if os.getpid() != process:  # the program has forked, and only the parent reports
            return error

        if self._listener is None and must_report:
            sys.argv[1:] = []
            self._import_package()
        if self._listener is None:
            return error
        return self._listener.finish(error)


def _interrupt(*unused: object) -> None:
    raise KeyboardInterrupt


def _interrupt_on_sigterm() -> None:
    """Treat SIGTERM as an interrupt, for that is how mpiexec and Slurm pass one on. Forked children do not."""
    own = signal.signal(signal.SIGTERM, _interrupt)

    def restore() -> None:
        if signal.getsignal(signal.SIGTERM) is _interrupt:
            signal.signal(signal.SIGTERM, own)

    os.register_at_fork(after_in_child=restore)


def _reinstall_signal_handlers() -> None:
    """Take back the signals that some MPI libraries take as they start."""
    with contextlib.suppress(TypeError, ValueError):
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.getsignal(number))


def _advise(program: hosting.Program, output: Path | None, *, enough: bool) -> BaseException | None:
    start = time.perf_counter()

    def create(advising: Any, import_time: ImportTime) -> Any:
        _reinstall_signal_handlers()
        return advising.Adviser(output, enough=enough, start=start, import_time=import_time)

    _interrupt_on_sigterm()
    hosting.when_imported("basix.ufl", element_names.record_in)
    return _Host(program, "advising", create, []).run(must_report=True)


def _run(program: hosting.Program, contents: advice_file.Contents, file_name: str) -> BaseException | None:
    def create(running: Any, import_time: ImportTime) -> Any:
        return running.Runner(contents, file_name)

    # PETSc's database never holds the advice, so the program's own solvers cannot read it.
    petsc_words = []
    for entry in contents.ordinary:
        petsc_words.append(f"-{entry.name}")
        if entry.value:
            petsc_words.append(entry.value)
    return _Host(program, "running", create, petsc_words).run(must_report=bool(contents.entries))


def _exit_status(error: BaseException | None) -> int:
    """Treat the program's last error as Python would."""
    if error is None:
        return 0
    if isinstance(error, SystemExit):
        sys.exit(error.code)
    sys.excepthook(type(error), error, error.__traceback__)
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    return 1


def main(command: str, words: Sequence[str], fail: Callable[[str], NoReturn]) -> int:
    """Carry out `petsc-bras run` or `advise` with these arguments, and return the exit status.

    If the arguments are wrong, `fail` is called to print a message and exit.
    """
    parser = _parser(command, fail)
    flags = parser.parse_args(words)
    program_words = flags.words
    if program_words[:1] == ["--"]:
        program_words = program_words[1:]
    if not program_words:
        parser.error("Give a Python program to run. See --help.")
    path = Path(program_words[0])
    program = hosting.Program(program_words, _read(parser, "program", path, Path.read_bytes))

    if command == "advise":
        output = None
        if flags.output is not None:
            output = _writable(parser, flags.output, path)
        return _exit_status(_advise(program, output, enough=flags.enough))

    contents = advice_file.parse([])
    if flags.options is not None:
        contents = _read(parser, "options file", flags.options, advice_file.read)
    return _exit_status(_run(program, contents, str(flags.options)))
