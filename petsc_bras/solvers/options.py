"""Options, each declared once for the parser, -help and the manual."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..core.errors import BrasError
from ..native import plugin

Value = TypeVar("Value", str, bool, int, float)
_TRUTH = dict.fromkeys(("", "true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


@dataclass(frozen=True, eq=False)
class Option(Generic[Value]):
    """Its type is that of `default`. A word must be one of `choices`, and a number within `limits`."""

    name: str
    default: Value
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (0, math.inf)

    def _parse(self, text: str) -> Any:
        if isinstance(self.default, bool):
            return _TRUTH.get(text)
        if isinstance(self.default, str):
            return text if text in self.choices else None
        try:
            number = type(self.default)(text)
        except ValueError:
            return None
        return number if self.limits[0] <= number <= self.limits[1] else None

    @property
    def valid(self) -> str:
        if isinstance(self.default, bool):
            return "true or false"
        if isinstance(self.default, str):
            return "one of " + ", ".join(self.choices)
        low, high = self.limits
        kind = "an integer" if isinstance(self.default, int) else "a number"
        return f"{kind} of at least {low:g}" if high == math.inf else f"{kind} from {low:g} to {high:g}"

    def read(self, prefix: str, current: Value) -> Value:
        """Inside setFromOptions(): the value that the options database gives, or else `current`."""
        text = plugin.read_option(f"-{self.name}", f"{self.help}; {self.valid}", str(current).lower())
        value = self._parse(text.lower())
        if value is None:
            raise BrasError(f"-{prefix}{self.name} must be {self.valid}, not {text!r}.")
        return value


@dataclass(frozen=True)
class Settings:
    """The values of a type's options."""

    values: Mapping[Option[Any], Any]

    def __getitem__(self, option: Option[Value]) -> Value:
        return self.values[option]
