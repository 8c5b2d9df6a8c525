"""Compile the C against the PETSc that petsc4py uses, and say where the result lives.

`setup.py`, `scripts/run` and `petsc-bras doctor` load this file by its path, so it needs only the standard library.
"""

import functools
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
SUFFIX = ".dylib" if sys.platform == "darwin" else ".so"
#: The first is for -dll_append, and does nothing but load the second.
LOADER, PLUGIN = f"libpetscbras{SUFFIX}", f"libbrasplugin{SUFFIX}"
#: The versions of PETSc that the plugin is tested with. It reads private structures, which any other may have changed.
VERSIONS = ("3.24", "3.25", "3.26")
RECORD = "build.json"
_VARIABLES = "lib/petsc/conf/petscvariables"
PLUGIN_SOURCES = (
    "plugin.c",
    "access.c",
    "iterate.c",
    "plex.c",
    "derived.c",
    "capture.c",
    "watch.c",
    "versions.c",
    "cpu.c",
)
#: The other files of src/, which need nothing of PETSc but its types.
KERNEL_SOURCES = tuple(sorted({path.name for path in HERE.glob("src/*.c")} - {*PLUGIN_SOURCES, "loader.c"}))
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
    return f"libbraskernels_{instruction_set}{SUFFIX}"


def _petsc4py() -> dict[str, str]:
    """The configuration and the version of this interpreter's petsc4py, or nothing if it has none."""
    program = "import json, petsc4py as p; print(json.dumps(p.get_config() | {'version': p.__version__}))"
    # pip's build isolation hides the installed packages by means of these two variables.
    unhidden = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONNOUSERSITE")}
    for environment in (None, unhidden):
        answer = subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, env=environment, check=False
        )
        if answer.returncode == 0:
            return json.loads(answer.stdout)
    return {}


def _macros(*headers: Path) -> dict[str, str]:
    return dict(re.findall(r"#define\s+PETSC_(\w+)[ \t]+(\S+)", "".join(header.read_text() for header in headers)))


def _check_version(version: str) -> None:
    if version not in VERSIONS:
        raise SystemExit(
            f"petsc-bras: PETSc {version} is not supported. Use an environment with one of {', '.join(VERSIONS)}."
        )


@functools.cache
def find_petsc() -> tuple[Path, Path]:
    """PETSC_DIR and PETSC_DIR/PETSC_ARCH of this interpreter's petsc4py or, if it has no headers, of the shell."""
    own = _petsc4py()
    version = ".".join(own.get("version", "").split(".")[:2])
    if own:
        _check_version(version)
    for config in (own, os.environ):
        root = Path(config.get("PETSC_DIR", ""))
        arch = root / config.get("PETSC_ARCH", "")
        needed = root / "include/petsc/private/kspimpl.h", arch / "include/petscconf.h", arch / _VARIABLES
        if config.get("PETSC_DIR") and all(path.is_file() for path in needed):
            break
    else:
        raise SystemExit(
            f"petsc-bras: petsc4py's PETSc {own['version']} came without its headers. Install its development files, "
            "or set PETSC_DIR to a PETSc of that version and configuration: see docs/installing.md."
            if own
            else "petsc-bras: found no PETSc to build against. Install petsc4py first, or set PETSC_DIR."
        )
    found = "{VERSION_MAJOR}.{VERSION_MINOR}".format(**_macros(root / "include/petscversion.h"))
    _check_version(found)
    if own and found != version:
        raise SystemExit(f"petsc-bras: PETSc mismatch: {root} has {found}, and petsc4py {version}. Correct PETSC_DIR.")
    return root, arch


def describe_petsc() -> dict[str, str]:
    """What a compiled library depends on; it must be rebuilt when any of this changes."""
    root, arch = find_petsc()
    macro = _macros(root / "include/petscversion.h", arch / "include/petscconf.h")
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
    text = (arch / _VARIABLES).read_text()
    variables = dict(re.findall(r"^(\w+) = (.*)$", text, re.MULTILINE))
    includes = [f"-I{root / 'include'}", f"-I{arch / 'include'}", *shlex.split(variables.get("PETSC_CC_INCLUDES", ""))]
    home = (arch / "lib" / f"libpetsc{SUFFIX}").resolve().parent
    return [*shlex.split(variables["CC"]), *includes], [f"-L{arch / 'lib'}", f"-Wl,-rpath,{home}", "-lpetsc"]


def build(folder: Path) -> None:
    """Write the plugin, and the kernels for each instruction set of this architecture, into `folder`."""
    compile_c, link = compiler()
    # CFLAGS is ignored on purpose: -O1 would halve the speed, and -ffast-math would disable the checks.
    flags = ["-fPIC", "-std=gnu11", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wall"]
    flags.append("-dynamiclib" if sys.platform == "darwin" else "-shared")
    python = f"-DPETSCBRAS_PYTHON={json.dumps(sys.executable, ensure_ascii=False)}"
    jobs: dict[str, tuple[tuple[str, ...], list[str]]] = {
        kernel_file(name): (KERNEL_SOURCES, [*INSTRUCTION_SETS[name], "-lm"])
        for name in (INSTRUCTION_SETS if platform.machine() == "x86_64" else ["generic"])
    }
    only_dl = ["-Wl,--as-needed", "-ldl"] * (sys.platform == "linux")
    jobs[PLUGIN] = (PLUGIN_SOURCES, [python, *link, "-lm", *only_dl])
    jobs[LOADER] = (("loader.c",), [f'-DPETSCBRAS_PLUGIN="{PLUGIN}"', *only_dl])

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
