"""Measure the import of our package, which is what `petsc-bras run` adds to a program."""

import time
from importlib.machinery import SourceFileLoader
from typing import Any, NamedTuple


class ImportTime(NamedTuple):
    """The time of an import, in seconds."""

    elapsed: float
    #: The processor's time, less that of compiling byte code. That is what it takes in later runs, once installed.
    recurring: float


class ImportTimer:
    """Measures the imports between its creation and `stop`."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._processor_start = time.process_time()
        self._compiling = 0.0
        self._own_compile = SourceFileLoader.source_to_code

        def source_to_code(*arguments: Any, **keywords: Any) -> Any:
            start = time.process_time()
            code = self._own_compile(*arguments, **keywords)
            self._compiling += time.process_time() - start
            return code

        SourceFileLoader.source_to_code = source_to_code  # type: ignore[method-assign]

    def stop(self) -> ImportTime:
        """Return the time since the creation."""
        SourceFileLoader.source_to_code = self._own_compile  # type: ignore[method-assign]
        processor_seconds = time.process_time() - self._processor_start
        return ImportTime(time.perf_counter() - self._start, processor_seconds - self._compiling)
