"""Options, each declared once for the parser, -help and the manual."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ..core.errors import BrasError
from ..native import plugin

Value = TypeVar("Value", str, bool, int, float)
#: The words that PETSc accepts for a Boolean. An option without a value is true.
_TRUE_WORDS = ("", "true", "yes", "on", "1")
_FALSE_WORDS = ("false", "no", "off", "0")


@dataclass(frozen=True, eq=False)
class Option(Generic[Value]):
    """The declaration of one PETSc option.

    Attributes
    ----------
    name
        Its name, without a dash or a prefix.
    default
        Its default value, whose type is that of the option.
    help
        Its text in -help and in the manual.
    choices
        The valid values, if it is a string.
    limits
        The smallest and the largest valid value, if it is a number.
    """

    name: str
    default: Value
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (0, math.inf)

    @property
    def valid(self) -> str:
        """The valid values, in words."""
        if isinstance(self.default, bool):
            return "true or false"
        if isinstance(self.default, str):
            return "one of " + ", ".join(self.choices)

        low, high = self.limits
        kind = "an integer" if isinstance(self.default, int) else "a number"
        if high == math.inf:
            return f"{kind} of at least {low:g}"
        return f"{kind} from {low:g} to {high:g}"

    def read(self, prefix: str, current: Value) -> Value:
        """Return the value in the options database, or `current` if there is none.

        Call this only inside `setFromOptions`, where PETSc applies the object's prefix. `prefix` is for the message.
        """
        text = plugin.read_option(f"-{self.name}", f"{self.help}; {self.valid}", str(current).lower())
        value = self._parse(text.lower())
        if value is None:
            raise BrasError(f"-{prefix}{self.name} must be {self.valid}, not {text!r}.")
        return value

    def _parse(self, text: str) -> Any:
        """Return the value that a lower-case text stands for, or None if it is not valid."""
        if isinstance(self.default, bool):
            if text in _TRUE_WORDS:
                return True
            if text in _FALSE_WORDS:
                return False
            return None

        if isinstance(self.default, str):
            return text if text in self.choices else None

        try:
            number = type(self.default)(text)
        except ValueError:
            return None
        low, high = self.limits
        return number if low <= number <= high else None


@dataclass(frozen=True)
class Settings:
    """The values of a solver's options. Index it by an `Option`."""

    values: Mapping[Option[Any], Any]

    def __getitem__(self, option: Option[Value]) -> Value:
        return self.values[option]
