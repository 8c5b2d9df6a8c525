#!/usr/bin/env bash
# Compare the mixed Poisson solvers. Arguments are those of scripts/mixed_poisson.py.
#SBATCH --job-name=bras-mixed-poisson --ntasks=8 --mem-per-cpu=2G --time=00:30:00
#SBATCH --requeue --open-mode=append
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
solve mixed_poisson "$@"
