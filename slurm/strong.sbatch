#!/usr/bin/env bash
# Strong scaling of a time loop on 1, 2, 4, ... tasks. Arguments are those of scripts/scaling.py.
#SBATCH --job-name=bras-strong --ntasks=32 --exclusive --time=02:00:00
#SBATCH --requeue --open-mode=append
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
scale --study strong --problem time-loop --dofs 2e6 "$@"
