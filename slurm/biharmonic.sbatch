#!/usr/bin/env bash
# Compare the biharmonic solvers. Arguments are those of scripts/biharmonic.py.
#SBATCH --job-name=bras-biharmonic --ntasks=4 --mem-per-cpu=4G --time=01:00:00
#SBATCH --requeue --open-mode=append
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
solve biharmonic "$@"
