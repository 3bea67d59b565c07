# Where things are, and how a script explains itself. Every script sources this first.
# shellcheck shell=bash disable=SC2034

set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rdma-kv
readonly root cache
# Debian keeps ip, rdma and modprobe off an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin

say() { echo "${0##*/}: $*" >&2; }

die() {
  say "$@"
  exit 1
}

# Prints the comment at the top of the running script, and exits with status $1.
usage() {
  sed -n '2,/^[^#]/s/^# \?//p' "$0" >&$(($1 ? 2 : 1))
  exit "$1"
}

# Whether this checkout has the commit $1. A shallow clone or a source archive may not.
has_commit() { git -C "$root" cat-file -e "$1^{commit}" 2>/dev/null; }

# Holds the lock named $1 until the calling shell or subshell ends.
lock() {
  local -i descriptor
  mkdir -p "$cache"
  exec {descriptor}>"$cache/$1.lock"
  flock "$descriptor"
}
