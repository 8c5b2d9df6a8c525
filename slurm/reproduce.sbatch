#!/usr/bin/env bash
# The paper's experiments, shared among an array 1-N. Arguments are those of scripts/reproduce.py.
#SBATCH --job-name=bras-reproduce --array=1-8 --ntasks=1 --mem=12G --time=02:00:00
#SBATCH --requeue --open-mode=append
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
# A part that is submitted again alone, as by --array=3, needs the original N in PETSC_BRAS_PARTS.
part=$SLURM_ARRAY_TASK_ID/${PETSC_BRAS_PARTS:-$SLURM_ARRAY_TASK_MAX}
launch 1 reproduce --results "$site_results/reproduction" --part "$part" "$@"
