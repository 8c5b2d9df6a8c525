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

FORMAT, VERSION = "petsc-bras-results", 1
Record = dict[str, Any]


def _processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def new_record(problem: Record, comm: MPI.Intracomm, **content: Any) -> Record:
    environment = {
        "ranks": comm.size,
        "processor": _processor(),
        "kernels": kernels.instruction_set,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "petsc_bras": __version__,
    }
    return {"format": FORMAT, "format_version": VERSION, "problem": problem, "environment": environment, **content}


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def file_name(*words: object) -> str:
    return re.sub(r"[^A-Za-z0-9.]+", "-", " ".join(map(str, words)))[:80]


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step, so that a reader, or a run that is killed, never leaves half a file."""
    target = path.resolve()
    if target.exists() and not target.is_file():  # such as /dev/stdout, which must not be replaced
        raise BrasError(f"Cannot write {path}: it is not a regular file. Give a file name.")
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
    """Fail before the work rather than after it. Collective."""
    with together(comm):
        if comm.rank == 0:
            if path.exists() and not path.is_file():
                raise BrasError(f"Cannot write {path}: it is not a regular file. Give a file name.")
            try:
                tempfile.TemporaryFile(dir=path.resolve().parent).close()
            except OSError as error:
                raise BrasError(
                    f"Cannot write {path}: {error.strerror}. Choose a folder that exists and is yours."
                ) from None


def write(path: Path, record: Record, comm: MPI.Intracomm) -> None:
    """Collective."""
    with together(comm):
        if comm.rank == 0:
            write_text(path, json.dumps(_finite(record), indent=1) + "\n")


def read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise BrasError(f"Cannot read the result file {path}: {error}. Remove it to compute it again.") from None
    ours = isinstance(record, dict) and record.get("format") == FORMAT
    if not (ours and all(isinstance(record.get(key), dict) for key in ("problem", "environment"))):
        raise BrasError(f"{path} is not a petsc-bras result file. Move it out of the results folder.")
    if record.get("format_version") != VERSION:
        raise BrasError(
            f"{path} has format version {record.get('format_version')!r}, and this release reads {VERSION}. "
            "Upgrade petsc-bras."
        )
    return record
