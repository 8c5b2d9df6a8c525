"""Compile the C against the PETSc that petsc4py uses, and say where the result lives.

`setup.py`, `scripts/run` and `petsc-bras doctor` load this file by its path, so it needs only the standard library.
"""

import json
import os
import platform
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
PLUGIN = "libpetscbras.so"
RECORD = "build.json"
PLUGIN_SOURCES = ("plugin.c", "access.c", "iterate.c", "plex.c", "cpu.c")
KERNEL_SOURCES = ("apply.c", "factor.c", "interior.c", "pairs.c", "rows.c", "schwarz.c", "vectors.c")
#: Compiler flags of each instruction set, best first.
INSTRUCTION_SETS = {
    "avx512": ("-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"),
    "avx2": ("-mavx2", "-mfma"),
    "generic": (),
}


def library_folder() -> Path:
    """The installed package's own libraries, or else those that `scripts/run` built for a checkout."""
    own = HERE / "lib"
    return own if own.is_dir() else Path(os.environ.get("PETSC_BRAS_LIBRARY_DIR", own))


def kernel_file(instruction_set: str) -> str:
    return f"libbraskernels_{instruction_set}.so"


def find_petsc() -> tuple[Path, Path]:
    """PETSC_DIR and PETSC_DIR/PETSC_ARCH of this interpreter's petsc4py, or failing that of the environment."""
    query = [sys.executable, "-c", "import json, petsc4py; print(json.dumps(petsc4py.get_config()))"]
    # pip's build isolation hides the installed packages by means of these two variables.
    unhidden = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONNOUSERSITE")}
    config = dict(os.environ)
    for environment in (None, unhidden):
        answer = subprocess.run(query, capture_output=True, text=True, env=environment, check=False)
        if answer.returncode == 0:
            config = json.loads(answer.stdout)
            break
    root = Path(config.get("PETSC_DIR", ""))
    arch = root / config.get("PETSC_ARCH", "")
    if not (arch / "include" / "petscconf.h").is_file():
        raise SystemExit("petsc-bras: found no PETSc to build against. Install petsc4py first, or set PETSC_DIR.")
    return root, arch


def describe_petsc() -> dict[str, str]:
    """What a compiled library depends on; it must be rebuilt when any of this changes."""
    root, arch = find_petsc()
    headers = (root / "include" / "petscversion.h").read_text() + (arch / "include" / "petscconf.h").read_text()
    macro = dict(re.findall(r"#define\s+PETSC_(\w+)[ \t]+(\S+)", headers))
    return {
        "folder": str(arch.resolve()),
        "version": f"{macro['VERSION_MAJOR']}.{macro['VERSION_MINOR']}",
        "scalars": ("complex " if "USE_COMPLEX" in macro else "")
        + ("single" if "USE_REAL_SINGLE" in macro else "double"),
        "indices": "64-bit" if "USE_64BIT_INDICES" in macro else "32-bit",
    }


def compiler() -> tuple[list[str], list[str]]:
    """The command that compiles C against PETSc, and the flags that link to it."""
    root, arch = find_petsc()
    text = (arch / "lib" / "petsc" / "conf" / "petscvariables").read_text()
    variables = dict(re.findall(r"^(\w+) = (.*)$", text, re.MULTILINE))
    includes = [f"-I{root / 'include'}", f"-I{arch / 'include'}", *shlex.split(variables.get("PETSC_CC_INCLUDES", ""))]
    return [*shlex.split(variables["CC"]), *includes], [f"-L{arch / 'lib'}", f"-Wl,-rpath,{arch / 'lib'}", "-lpetsc"]


def build(folder: Path) -> None:
    """Write the plugin, and the kernels for each instruction set of this architecture, into `folder`."""
    compile_c, link = compiler()
    # CFLAGS is ignored on purpose: -O1 would halve the speed, and -ffast-math would disable the checks.
    flags = ["-shared", "-fPIC", "-std=gnu11", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wall"]
    python = f"-DPETSCBRAS_PYTHON={json.dumps(sys.executable, ensure_ascii=False)}"
    jobs: dict[str, tuple[tuple[str, ...], list[str]]] = {
        kernel_file(name): (KERNEL_SOURCES, [*INSTRUCTION_SETS[name], "-lm"])
        for name in (INSTRUCTION_SETS if platform.machine() == "x86_64" else ["generic"])
    }
    jobs[PLUGIN] = (PLUGIN_SOURCES, [python, *link, "-ldl", "-lm"])

    def compile_one(name: str) -> None:
        sources, extra = jobs[name]
        files = [str(HERE / "src" / source) for source in sources]
        subprocess.run([*compile_c, *flags, *files, "-o", str(folder / name), *extra], check=True)

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        list(pool.map(compile_one, jobs))
    (folder / RECORD).write_text(json.dumps(describe_petsc()))


if __name__ == "__main__":
    build(Path(sys.argv[1]))
