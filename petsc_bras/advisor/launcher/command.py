"""The flags of `petsc-bras run` and `advise`, their checks, and their exit status."""

import argparse
import contextlib
import importlib
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from . import hosting, options_file

_JOBS = {
    "run": "Run a Python program unchanged, with our types registered.",
    "advise": "Run a Python program with its own solvers, try ours beside each, and tell which of them win.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Once, however many ranks there are."""
        sys.argv[1:] = []  # PETSc is about to read it
        from petsc_bras.cli.main import fail

        fail(f"{self.prog}: error: {message}")


def _parser(command: str) -> _Parser:
    flags = "[--options FILE]" if command == "run" else "[--output FILE] [--enough]"
    usage = f"%(prog)s {flags} PROGRAM.py [ARGUMENT...]"
    parser = _Parser(f"petsc-bras {command}", usage, _JOBS[command], allow_abbrev=False)
    if command == "run":
        parser.add_argument(
            "--options", type=Path, metavar="FILE", help="PETSc options that win over the program's own"
        )
    else:
        parser.add_argument("--output", type=Path, metavar="FILE", help="write the advice here, for `petsc-bras run`")
        parser.add_argument("--enough", action="store_true", help="stop the program once enough has been seen")
    parser.add_argument("words", nargs=argparse.REMAINDER, metavar="PROGRAM.py [ARGUMENT...]")
    return parser


def _read(parser: _Parser, what: str, path: Path, reader: Callable[[Path], Any]) -> Any:
    try:
        return reader(path)
    except (OSError, ValueError) as error:
        parser.error(f"Cannot read the {what} {path}: {getattr(error, 'strerror', None) or error}.")


def _writable(parser: _Parser, path: Path, program: Path) -> Path:
    """As an absolute path, since the program may change its folder."""
    try:
        if path.exists() and (not path.is_file() or path.samefile(program)):
            parser.error(f"Cannot write {path}: it is the program, or not a regular file. Give another name.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        parser.error(f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is yours.")
    return path.resolve()


class _Host:
    """Makes the listener once PETSc has started, and our package can be imported whole."""

    def __init__(self, make: Callable[[float], Any], words: Sequence[str], *, keeps_signals: bool) -> None:
        self._make, self._importing, self._keeps_signals = make, 0.0, keeps_signals
        self.listener: Any = None
        hosting.when_petsc_starts(words, self._import)
        hosting.when_imported("petsc_bras", lambda package: self._listen())
        hosting.when_imported("firedrake", lambda module: self._adapt("firedrake"))
        hosting.when_imported("dolfinx.fem.petsc", lambda module: self._adapt("dolfinx"))

    def _import(self) -> None:
        if "petsc_bras" not in sys.modules:  # or else it is the package itself that starts PETSc
            for name in ("mpi4py.MPI", "scipy.linalg", "scipy.sparse"):  # most programs import these anyway
                importlib.import_module(name)
            self._importing = time.perf_counter()
            importlib.import_module("petsc_bras")

    def _listen(self) -> None:
        with contextlib.suppress(TypeError, ValueError):
            for number in (signal.SIGINT, signal.SIGTERM) if self._keeps_signals else ():
                signal.signal(number, signal.getsignal(number))  # some MPI libraries take them as they start
        self.listener = self._make(self._importing or time.perf_counter())

    def _adapt(self, library: str) -> None:
        importlib.import_module(f"petsc_bras.advisor.{library}").adapt(self.listener)


def _interrupt(*unused: object) -> None:
    raise KeyboardInterrupt


def main(command: str, words: Sequence[str]) -> int:
    parser, start = _parser(command), time.perf_counter()
    flags = parser.parse_args(words)
    if not (words := flags.words[flags.words[:1] == ["--"] :]):
        parser.error("Give a Python program to run. See --help.")
    source = _read(parser, "program", Path(words[0]), Path.read_bytes)
    entries: list[options_file.Entry] = []
    if command == "advise":
        output = flags.output and _writable(parser, flags.output, Path(words[0]))
        signal.signal(signal.SIGTERM, _interrupt)  # which is how mpiexec and Slurm pass an interrupt on
    elif flags.options:
        entries = _read(parser, "options file", flags.options, options_file.read)

    def make(importing: float) -> Any:
        if command == "run":
            from petsc_bras.advisor.imposing import Imposer

            return Imposer(entries, str(flags.options))
        from petsc_bras.advisor.advising import Adviser

        return Adviser(output, enough=flags.enough, start=start, importing=importing)

    options = [word for name, value, _ in entries for word in (f"-{name}", value) if word]
    host = _Host(make, options, keeps_signals=command == "advise")
    error = hosting.run_as_main(words, source)
    if host.listener is None and (entries or command == "advise"):  # it has not used PETSc, which must be said
        sys.argv[1:] = []
        importlib.import_module("petsc_bras")
    if host.listener is not None:
        error = host.listener.finish(error)
    if error is None or isinstance(error, SystemExit):
        sys.exit(None if error is None else error.code)
    sys.excepthook(type(error), error, error.__traceback__)
    return 128 + signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1
