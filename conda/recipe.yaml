# A package for conda-forge's PETSc with real scalars. docs/installing.md has the command that builds it.
context:
  version: "1.2.0"

package:
  name: petsc-bras
  version: ${{ version }}

source:
  path: ..

build:
  number: 0
  script: python -m pip install --no-deps --no-build-isolation .

requirements:
  build:
    - ${{ compiler("c") }}
    - ${{ stdlib("c") }}
  host:
    - python
    - pip
    - setuptools >=77
    - ${{ mpi }}
    - petsc ${{ petsc }}.* real_*
    - petsc4py ${{ petsc }}.*
  run:
    - python
    - ${{ mpi }}
    - petsc ${{ petsc }}.* real_*
    - petsc4py ${{ petsc }}.*
    - mpi4py
    - numpy >=1.24
    - pyamg >=5.1
    - scipy >=1.11
  ignore_run_exports:
    from_package: [petsc] # it would ask for the newest patch, which DOLFINx may not be built with

tests:
  - files:
      source:
        - examples/numpy_p1.py
    script:
      - petsc-bras --version
      - mpiexec -n 2 python examples/numpy_p1.py -ksp_type bras -pc_type bras

about:
  summary: Fast finite-element mass solves and Schur complements for PETSc and DOLFINx, by BRAS
  license: MIT
  license_file: LICENSE
