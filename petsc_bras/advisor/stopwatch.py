"""Times that are not to be trusted if a compiler has run meanwhile."""

import functools
import math
import subprocess
import time
from typing import Any


class Stopwatch:
    _compilations = 0

    def __init__(self) -> None:
        self._start, self._before = time.perf_counter(), Stopwatch._compilations

    @staticmethod
    def notice_compilers() -> None:
        """From now on. Firedrake also starts them only to ask for their version, and that in every run."""
        own = subprocess.Popen.__init__

        @functools.wraps(own)
        def start(self: Any, args: Any, *arguments: Any, **keywords: Any) -> None:
            Stopwatch._compilations += isinstance(args, list | tuple) and "-o" in args and "-fPIC" in args
            own(self, args, *arguments, **keywords)

        subprocess.Popen.__init__ = start  # type: ignore[method-assign]

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def has_compiled(self) -> bool:
        return Stopwatch._compilations != self._before

    @property
    def usual_seconds(self) -> float:
        """Infinite if a compiler has run, so that a sum or a maximum over the ranks shows it."""
        return math.inf if self.has_compiled else self.seconds
