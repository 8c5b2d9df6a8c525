#!/usr/bin/env bash
# Compare the mass solvers. Arguments are those of scripts/mass_solve.py.
#SBATCH --job-name=bras-mass --ntasks=8 --mem-per-cpu=2G --time=00:30:00
#SBATCH --requeue --open-mode=append
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
solve mass_solve "$@"
