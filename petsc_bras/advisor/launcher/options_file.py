"""Read a PETSc options file."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

#: A value in quotes, the start of a comment, or any other word.
_WORD = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|(#|[^\s#]+))""")
#: As in PETSc, a negative number is a value.
_NAME = re.compile(r"-(?!(?:inf|infinity|nan)$)-?[a-z_].*", re.IGNORECASE)


class Entry(NamedTuple):
    """An option, without its dash."""

    name: str
    value: str | None
    line: int


def _text(path: Path) -> str:
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    return data.decode("utf-8-sig", errors="replace")


def _options(line: str, number: int) -> list[Entry]:
    entries: list[Entry] = []
    for *quoted, word in (match.groups() for match in _WORD.finditer(line)):
        if word == "#":
            break
        if not (word or "".join(filter(None, quoted)) or " ").isprintable():
            raise ValueError(f"line {number} is not text")
        if word is not None and _NAME.fullmatch(word):
            entries.append(Entry(word[1:], None, number))
        elif not entries or entries[-1].value is not None:
            raise ValueError(f"line {number} is not of the form -name value")
        else:
            entries[-1] = entries[-1]._replace(value=word or "".join(filter(None, quoted)))
    return entries


def read(path: Path) -> list[Entry]:
    """In the order of the file, with pushed prefixes spelt out. Raises OSError or ValueError."""
    entries: list[Entry] = []
    prefixes: list[str] = []
    for number, line in enumerate(re.split("\r\n|\r|\n", _text(path)), 1):
        for entry in () if line.lstrip().startswith(("!", "%")) else _options(line, number):
            if entry.name == "prefix_push" and entry.value:
                prefixes.append(entry.value)
            elif entry.name == "prefix_pop" and prefixes:
                prefixes.pop()
            elif entry.name in ("prefix_push", "prefix_pop", "options_file"):
                raise ValueError(f"-{entry.name} on line {number} cannot be followed")
            else:
                entries.append(entry._replace(name="".join(prefixes) + entry.name))
    return entries
