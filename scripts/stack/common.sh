# Shell helpers shared by scripts/run, scripts/stack/build and slurm/try-local.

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
