"""Times, which are not to be trusted if a compiler has run meanwhile."""

import functools
import math
import subprocess
import time
from typing import Any


class Stopwatch:
    """Measures the time since it was created, and notices compilers."""

    _compilations = 0

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._compilations_before = Stopwatch._compilations

    @staticmethod
    def notice_compilers() -> None:
        """Count compilations from now on. Firedrake also starts a compiler just to ask for its version."""
        own = subprocess.Popen.__init__

        @functools.wraps(own)
        def start(self: Any, args: Any, *arguments: Any, **keywords: Any) -> None:
            if isinstance(args, list | tuple) and "-o" in args and "-fPIC" in args:
                Stopwatch._compilations += 1
            own(self, args, *arguments, **keywords)

        subprocess.Popen.__init__ = start  # type: ignore[method-assign]

    @property
    def seconds(self) -> float:
        """The time so far."""
        return time.perf_counter() - self._start

    @property
    def has_compiled(self) -> bool:
        """Whether a compiler has run so far."""
        return Stopwatch._compilations != self._compilations_before

    @property
    def trusted_seconds(self) -> float:
        """The time so far, or infinity if a compiler has run, so that a sum or a maximum over the ranks shows it."""
        if self.has_compiled:
            return math.inf
        return self.seconds
