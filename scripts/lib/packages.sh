# Installs system packages. Without apt, they are left to the user (the README lists them).
# shellcheck shell=bash disable=SC2034

readonly -a build_packages=(build-essential pkg-config libibverbs-dev librdmacm-dev ibverbs-providers)

has_apt() { command -v apt-get >/dev/null; }

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    die "this needs root, and sudo is not installed. As root, run: $*"
  fi
}

# A fresh machine has no package lists, and stale ones name files that are gone.
update_package_lists() (
  lock apt
  as_root apt-get update -qq >&2 || say "some package lists could not be updated"
)

# Installs those of the named packages that are missing. If none is, it needs no root or network.
install_packages() (
  has_apt || return 0
  local package
  local -a missing=()
  for package; do
    [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
      missing+=("$package")
  done
  ((${#missing[@]})) || return 0

  say "installing ${missing[*]}"
  update_package_lists
  lock apt
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
    -o DPkg::Lock::Timeout=600 "${missing[@]}" >/dev/null || die "could not install ${missing[*]}"
)
