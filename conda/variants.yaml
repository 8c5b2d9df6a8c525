# One package is built for each combination. These suit DOLFINx 0.11; for 0.10, petsc is "3.24".
petsc: ["3.25"]
python: ["3.12"]
mpi: [mpich]
c_compiler: [gcc]
c_stdlib: [sysroot]
c_stdlib_version: ["2.28"]
