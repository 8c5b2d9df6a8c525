# Your cluster's settings: the only file here to edit. Source it before sbatch, which reads the SBATCH_ variables:
#
#     source slurm/site.sh && sbatch slurm/mass.sbatch
#
# Each job reads it again. To keep it out of the checkout, copy it, and export PETSC_BRAS_SITE with the copy's path.

# export SBATCH_ACCOUNT=my-project
# export SBATCH_PARTITION=compute
# export PETSC_BRAS_CACHE=$HOME/petsc-bras-stack  # where scripts/run has built; the compute nodes must see it

# Run at the start of each job.
site_modules() {
  : # module load gcc openmpi; source "$HOME/firedrake/bin/activate"
}

# Followed by a number of ranks and a command. For Slurm's own launcher: (srun --ntasks)
site_launcher=(mpiexec -n)

# On a shared file system. A relative path starts at the folder from which the job was submitted.
site_results=results/slurm

# On each node's own disk. Every job compiles its forms in a folder of its own under this one.
site_scratch=${SLURM_TMPDIR:-${TMPDIR:-/tmp}}
