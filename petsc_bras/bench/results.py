"""Result files: versioned JSON, written atomically."""

import json
import math
import os
import platform
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .. import __version__
from ..core.errors import BrasError, together
from ..native.kernels import kernels

FORMAT = "petsc-bras-results"
VERSION = 1
#: The content of a result file, or a part of it, or a row of a table.
Record = dict[str, Any]


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    if description.exists():
        for line in description.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


def new_record(problem: Record, comm: MPI.Intracomm, **content: Any) -> Record:
    """Return a result file's record: what was solved, on what machine, and the measured content."""
    environment = {
        "ranks": comm.size,
        "processor": _processor(),
        "kernels": kernels.instruction_set,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc_bras": __version__,
    }
    return {"format": FORMAT, "format_version": VERSION, "problem": problem, "environment": environment, **content}


def _finite(value: Any) -> Any:
    """Return a copy that JSON can hold. It has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def file_name(*words: object) -> str:
    """Return the words joined by dashes, as a name that is safe on any file system."""
    return re.sub(r"[^A-Za-z0-9.]+", "-", " ".join(map(str, words)))[:80]


def _check_regular(path: Path) -> None:
    """Refuse a path such as /dev/stdout, which must not be replaced."""
    if path.exists() and not path.is_file():
        raise BrasError(f"Cannot write {path}: it is not a regular file. Give a file name.")


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so that a reader, or a run that is killed, never leaves half a file."""
    _check_regular(path)
    target = path.resolve()
    temporary = target.with_name(f".{target.name}.{platform.node()}.{os.getpid()}.tmp")
    try:
        with temporary.open("w", encoding="utf-8") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    except OSError as error:
        temporary.unlink(missing_ok=True)
        raise BrasError(f"Cannot write {path}: {error.strerror}.") from None


def check_writable(path: Path, comm: MPI.Intracomm) -> None:
    """Raise BrasError before the work if its result could not be written. Collective."""
    with together(comm):
        if comm.rank == 0:
            _check_regular(path)
            try:
                tempfile.TemporaryFile(dir=path.resolve().parent).close()
            except OSError as error:
                raise BrasError(
                    f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is yours."
                ) from None


def write(path: Path, record: Record, comm: MPI.Intracomm) -> None:
    """Write the first rank's record as JSON. Collective."""
    with together(comm):
        if comm.rank == 0:
            write_text(path, json.dumps(_finite(record), indent=1) + "\n")


def _is_result(record: object) -> bool:
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        return False
    return isinstance(record.get("problem"), dict) and isinstance(record.get("environment"), dict)


def read(path: Path) -> Record:
    """Return the record in a result file. Raise BrasError if it is damaged, or of another kind or version."""
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise BrasError(f"Cannot read the result file {path}: {error}. Remove it to compute it again.") from None
    if not _is_result(record):
        raise BrasError(f"{path} is not a petsc-bras result file. Move it out of the results folder.")
    if record.get("format_version") != VERSION:
        raise BrasError(
            f"{path} has format version {record.get('format_version')!r}, and this release reads {VERSION}. "
            "Upgrade petsc-bras."
        )
    return record
