# The environment of every job, and the two kinds of work that jobs do.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
source "$root/scripts/stack/common.sh"
source "${PETSC_BRAS_SITE:-$root/slurm/site.sh}"
set +u # module systems and activation scripts read unset variables
site_modules
set -u
export PETSC_BRAS_NO_BUILD=1 PETSC_BRAS_CACHE=${PETSC_BRAS_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/petsc-bras}

# Firedrake's caches are not safe for jobs that write to them at once through a shared file system.
scratch=$site_scratch/petsc-bras-$UID-$SLURM_JOB_ID
mkdir -p "$site_results" "$scratch"
trap 'rm -rf "$scratch"' EXIT
export PYOP2_CACHE_DIR=$scratch/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=$scratch/tsfc XDG_CACHE_HOME=$scratch/xdg
export MPLCONFIGDIR=$scratch/matplotlib PYOP2_NODE_LOCAL_COMPILATION=1

# launch RANKS SCRIPT ARGUMENT...
launch() { "$root/scripts/run" "${site_launcher[@]}" "$1" python3 "$root/scripts/$2.py" "${@:3}" </dev/null; }

# solve SCRIPT ARGUMENT...: one comparison on all tasks, unless this job has finished it before.
solve() {
  local result=$site_results/$1-$SLURM_JOB_ID.json
  [[ ! -e $result ]] || { say "$result is already there"; return; }
  launch "${SLURM_NTASKS:-1}" "$@" --output "$result.unfinished" # a run that does not converge writes it too
  mv "$result.unfinished" "$result"
}

# scale ARGUMENT...: scripts/scaling.py on 1, 2, 4, ... ranks, and on all tasks.
scale() {
  local ranks tasks=${SLURM_NTASKS:-1}
  for ((ranks = 1; ranks < 2 * tasks; ranks *= 2)); do
    launch $((ranks < tasks ? ranks : tasks)) scaling --results "$site_results/scaling" --measure-only "$@"
  done
}
