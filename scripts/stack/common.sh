# Shell helpers shared by scripts/run, the stacks' build scripts and slurm/try-local.

say() { printf 'petsc-bras: %s\n' "$*" >&2; }
die() { say "$@"; exit 1; }

# need_packages LOG PACKAGE...: install the Debian packages that are missing, through sudo if not root.
need_packages() {
  local log=$1 package missing=() as_root=()
  shift
  command -v dpkg-query >/dev/null ||
    die "automatic installation needs Debian or Ubuntu. Elsewhere, activate a Firedrake environment first (docs/installing.md)."
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  say "installing system packages: ${missing[*]}"
  if ((EUID)); then
    as_root=(sudo)
    { command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [[ -t 0 ]] && sudo -v; }; }; } ||
      die "that needs root. Ask an administrator to run this, then try again: apt-get install ${missing[*]}"
  fi
  { "${as_root[@]}" apt-get update &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
  } >>"$log" 2>&1 </dev/null || { tail -n 15 "$log" >&2; die "apt-get failed; the whole log is $log"; }
}

# The rest is for the scripts that build a stack in the folder $stack, and write to $log.

claim_stack() {
  [[ $stack != *[[:space:]]* ]] || die "PETSc cannot be built in a path with spaces ($stack); set PETSC_BRAS_CACHE to another folder."
  mkdir -p "$stack" || die "cannot create $stack; set PETSC_BRAS_CACHE to a folder that you can write to."
  exec 9>"$stack/lock"
  flock -n 9 || { say "waiting for another build in $stack"; flock 9; }
}

# step NAME KEY TEXT: run make_NAME unless it has finished before with the same KEY.
step() {
  local stamp=$stack/$1.done start=$SECONDS status
  [[ -e $stamp && $(<"$stamp") == "$2" ]] && return
  say "$3"
  set +e
  (set -e; "make_$1") >>"$log" 2>&1 </dev/null 9>&-
  status=$?
  set -e
  if ((status)); then
    tail -n 25 "$log" >&2
    die "that step failed; the whole log is $log. Run the command again to resume."
  fi
  echo "$2" >"$stamp"
  say "  done in $((SECONDS - start)) s"
}
