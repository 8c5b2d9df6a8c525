"""Read a PETSc options file."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

#: A value in quotes, the start of a comment, or any other word.
_WORD = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|(#|[^\s#]+))""")
#: An option's name. As in PETSc, a negative number is a value.
_NAME = re.compile(r"-(?!(?:inf|infinity|nan)$)-?[a-z_].*", re.IGNORECASE)
#: PETSc would read the options that these bring in, but they could not win over the program's.
_INCLUDES = ("options_file", "options_file_yaml", "options_string_yaml")


class Entry(NamedTuple):
    """One option of a file. Its name has no dash."""

    name: str
    value: str | None
    line: int


def read_lines(path: Path) -> list[str]:
    """Return the lines of a text file in UTF-8 or UTF-16, with any line ends."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    else:
        text = data.decode("utf-8-sig", errors="replace")
    # Files that have been joined keep their byte order marks.
    return re.split("\r\n|\r|\n", text.replace("\ufeff", ""))


def _entries_in(line: str, number: int) -> list[Entry]:
    """Return the options on one line."""
    if line.lstrip().startswith(("!", "%")):
        return []

    entries: list[Entry] = []
    for match in _WORD.finditer(line):
        in_double_quotes, in_single_quotes, bare = match.groups()
        if bare == "#":
            break
        word = bare or in_double_quotes or in_single_quotes or ""
        if not word.isprintable():
            raise ValueError(f"line {number} has a control character in {word[:40]!a}, so save the file as plain text")

        if bare is not None and _NAME.fullmatch(bare):
            entries.append(Entry(bare[1:], None, number))
        elif entries and entries[-1].value is None:
            entries[-1] = entries[-1]._replace(value=word)
        else:
            raise ValueError(f"line {number} is not of the form -name value")
    return entries


def parse(lines: list[str]) -> list[Entry]:
    """Return the options in their order, with pushed prefixes spelt out. Raises ValueError."""
    entries: list[Entry] = []
    prefixes: list[str] = []
    for number, line in enumerate(lines, 1):
        for entry in _entries_in(line, number):
            name = entry.name.lower()
            if name == "prefix_push" and entry.value:
                prefixes.append(entry.value)
            elif name == "prefix_pop" and prefixes:
                prefixes.pop()
            elif name in ("prefix_push", "prefix_pop", *_INCLUDES):
                raise ValueError(f"-{entry.name} on line {number} cannot be followed")
            else:
                entries.append(entry._replace(name="".join(prefixes) + entry.name))
    return entries


def read(path: Path) -> list[Entry]:
    """Return the options of a file. Raises OSError or ValueError."""
    return parse(read_lines(path))
