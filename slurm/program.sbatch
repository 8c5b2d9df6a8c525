#!/usr/bin/env bash
# Run or advise a Python program of your own. Arguments are those of petsc-bras: run|advise [FLAG...] PROGRAM.py ...
#SBATCH --job-name=bras-program --ntasks=8 --mem-per-cpu=2G --time=00:30:00
#SBATCH --no-requeue
source "${PETSC_BRAS_ROOT:-$SLURM_SUBMIT_DIR}/slurm/common.sh" || exit
"$root/scripts/run" "${site_launcher[@]}" "${SLURM_NTASKS:-1}" petsc-bras "$@" </dev/null
