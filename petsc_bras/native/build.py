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
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

HERE = Path(__file__).resolve().parent
SUFFIX = ".dylib" if sys.platform == "darwin" else ".so"
#: The library for -dll_append. It does nothing but load the plugin.
LOADER = f"libpetscbras{SUFFIX}"
#: The library with all the C that calls PETSc.
PLUGIN = f"libbrasplugin{SUFFIX}"
#: The versions of PETSc that the plugin is tested with. It reads private structures, which any other may have changed.
VERSIONS = ("3.24", "3.25", "3.26")
#: The file beside the libraries that describes the PETSc which they were compiled for.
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
    """Return the folder of the installed package's libraries, or else of those that `scripts/run` has built."""
    installed = HERE / "lib"
    if installed.is_dir():
        return installed
    return Path(os.environ.get("PETSC_BRAS_LIBRARY_DIR", installed))


def kernel_file(instruction_set: str) -> str:
    """Return the file name of the kernel library for an instruction set."""
    return f"libbraskernels_{instruction_set}{SUFFIX}"


def _petsc4py() -> dict[str, str]:
    """Return the configuration and the version of this interpreter's petsc4py, or nothing if it has none."""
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
    """Return the values of the headers' PETSC_ macros, by their names without that prefix."""
    text = "".join(header.read_text() for header in headers)
    return dict(re.findall(r"#define\s+PETSC_(\w+)[ \t]+(\S+)", text))


def _check_version(version: str) -> None:
    if version not in VERSIONS:
        raise SystemExit(
            f"petsc-bras: PETSc {version} is not supported. Use an environment with one of {', '.join(VERSIONS)}."
        )


def _development_folders(config: Mapping[str, str]) -> tuple[Path, Path] | None:
    """Return PETSC_DIR and PETSC_DIR/PETSC_ARCH of `config`, or None unless they hold all that compiling needs."""
    if not config.get("PETSC_DIR"):
        return None
    root = Path(config["PETSC_DIR"])
    arch = root / config.get("PETSC_ARCH", "")
    needed = (root / "include/petsc/private/kspimpl.h", arch / "include/petscconf.h", arch / _VARIABLES)
    if not all(path.is_file() for path in needed):
        return None
    return root, arch


@functools.cache
def find_petsc() -> tuple[Path, Path]:
    """Return PETSC_DIR and PETSC_DIR/PETSC_ARCH of this interpreter's petsc4py.

    If that PETSc has no headers, return those that the environment variables name.
    """
    petsc4py = _petsc4py()
    version = ".".join(petsc4py.get("version", "").split(".")[:2])
    if petsc4py:
        _check_version(version)

    folders = _development_folders(petsc4py)
    if folders is None:
        folders = _development_folders(os.environ)
    if folders is None:
        if petsc4py:
            raise SystemExit(
                f"petsc-bras: petsc4py's PETSc {petsc4py['version']} came without its headers. "
                "Install its development files, "
                "or set PETSC_DIR to a PETSc of that version and configuration: see docs/installing.md."
            )
        raise SystemExit("petsc-bras: found no PETSc to build against. Install petsc4py first, or set PETSC_DIR.")

    root, arch = folders
    found = "{VERSION_MAJOR}.{VERSION_MINOR}".format(**_macros(root / "include/petscversion.h"))
    _check_version(found)
    if petsc4py and found != version:
        raise SystemExit(f"petsc-bras: PETSc mismatch: {root} has {found}, and petsc4py {version}. Correct PETSC_DIR.")
    return root, arch


def describe_petsc() -> dict[str, str]:
    """Return the facts about PETSc that a compiled library depends on. It must be rebuilt when any of this changes."""
    root, arch = find_petsc()
    macro = _macros(root / "include/petscversion.h", arch / "include/petscconf.h")
    precision = "single" if "USE_REAL_SINGLE" in macro else "double"
    return {
        "folder": str(arch.resolve()),
        "version": f"{macro['VERSION_MAJOR']}.{macro['VERSION_MINOR']}",
        "scalars": f"complex {precision}" if "USE_COMPLEX" in macro else precision,
        "indices": "64-bit" if "USE_64BIT_INDICES" in macro else "32-bit",
    }


def compiler() -> tuple[list[str], list[str]]:
    """Return the command that compiles C against PETSc, and the flags that link to it."""
    root, arch = find_petsc()
    text = (arch / _VARIABLES).read_text()
    variables = dict(re.findall(r"^(\w+) = (.*)$", text, re.MULTILINE))
    includes = [f"-I{root / 'include'}", f"-I{arch / 'include'}", *shlex.split(variables.get("PETSC_CC_INCLUDES", ""))]
    command = [*shlex.split(variables["CC"]), *includes]

    runtime_folder = (arch / "lib" / f"libpetsc{SUFFIX}").resolve().parent
    link = [f"-L{arch / 'lib'}", f"-Wl,-rpath,{runtime_folder}", "-lpetsc"]
    return command, link


def build(folder: Path) -> None:
    """Write the plugin, and the kernels for each instruction set of this architecture, into `folder`."""
    compile_c, link = compiler()
    # CFLAGS is ignored on purpose: -O1 would halve the speed, and -ffast-math would disable the checks.
    flags = ["-fPIC", "-std=gnu11", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wall"]
    flags.append("-dynamiclib" if sys.platform == "darwin" else "-shared")
    python = f"-DPETSCBRAS_PYTHON={json.dumps(sys.executable, ensure_ascii=False)}"
    link_dl = ["-Wl,--as-needed", "-ldl"] if sys.platform == "linux" else []
    instruction_sets = list(INSTRUCTION_SETS) if platform.machine() == "x86_64" else ["generic"]

    # For each library, its sources and its own flags.
    jobs: dict[str, tuple[tuple[str, ...], list[str]]] = {}
    for name in instruction_sets:
        jobs[kernel_file(name)] = (KERNEL_SOURCES, [*INSTRUCTION_SETS[name], "-lm"])
    jobs[PLUGIN] = (PLUGIN_SOURCES, [python, *link, "-lm", *link_dl])
    jobs[LOADER] = (("loader.c",), [f'-DPETSCBRAS_PLUGIN="{PLUGIN}"', *link_dl])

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
