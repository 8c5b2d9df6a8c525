#!/usr/bin/env bash
# Weak scaling of a time loop on 1, 2, 4, ... tasks. Arguments are those of scripts/scaling.py; --dofs is for each rank.
#SBATCH --job-name=bras-weak --ntasks=32 --exclusive --time=02:00:00
#SBATCH --requeue --open-mode=append
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
scale --study weak --problem time-loop "$@"
