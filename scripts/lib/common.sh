# shellcheck shell=bash
# Shared by the scripts in this folder.

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/onceflow
# Debian keeps daemons and Postgres's own programs off the PATH of ordinary users.
PATH=$PATH:/usr/sbin:$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)

die() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

# Prints the comment that opens the running script.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0" >&2
  exit 2
}

# Prints COUNT unused ports. They lie below the range that the kernel gives to
# outgoing connections, so a service that restarts finds its port still free.
free_ports() {
  local taken port hex ports=()
  taken=$(cat /proc/net/tcp /proc/net/tcp6 2>/dev/null || true)
  while ((${#ports[@]} < $1)); do
    port=$((10000 + RANDOM % 22000))
    printf -v hex ':%04X ' "$port"
    if [[ $taken != *"$hex"* ]]; then
      ports+=("$port")
      taken+=$hex
    fi
  done
  echo "${ports[@]}"
}

# Whether process PID runs. One that has ended but is not yet reaped does not.
alive() {
  grep -qs '^State:[[:space:]]*[^Z[:space:]]' "/proc/$1/status"
}

# Makes the folder of a service of kind KIND and sets `dir` to it. The service is
# destroyed if this script fails, or when the process in SERVICE_OWNER ends.
new_service() {
  dir=$(mktemp -d "${TMPDIR:-/tmp}/onceflow-$1.XXXXXX")
  touch "$dir/env"
  trap '(($? == 0)) || "$scripts/'"$1"'" destroy "$dir"' EXIT
  if [[ -n ${SERVICE_OWNER:-} ]]; then
    setsid -f "$scripts/lib/watch-owner" "$SERVICE_OWNER" "$1" "$dir" </dev/null &>/dev/null
  fi
}

# Sets `dir` to DIR, which must be the folder of a service of kind KIND.
open_service() {
  [[ $(basename "$2") == onceflow-$1.* && -f $2/env ]] || die "'$2' is not a folder that '$1 create' made"
  dir=$2
}

# Writes to folder DIR a certificate authority (ca.pem) and the certificates that it signs:
# server.pem, for localhost and 127.0.0.1, and client.pem. Each has its .key beside it.
make_certificates() {
  local name key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30)
  openssl req -x509 "${key[@]}" -subj "/CN=onceflow test authority" \
    -keyout "$1/ca.key" -out "$1/ca.pem" 2>/dev/null || die "openssl could not make a certificate"
  for name in server client; do
    openssl req -x509 "${key[@]}" -subj "/CN=$name" -CA "$1/ca.pem" -CAkey "$1/ca.key" \
      -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1 \
      -keyout "$1/$name.key" -out "$1/$name.pem" 2>/dev/null || die "making certificates needs OpenSSL 3"
  done
}

# Copies the jars that POM depends on into the cache, once, and prints their folder.
# Maven fetches them, so the user's own mirror settings apply.
fetch_jars() {
  local jars
  jars=$cache/jars-$(cksum <"$1" | cut -d ' ' -f 1)
  mkdir -p "$cache"
  (
    flock 9
    [[ -d $jars ]] && exit
    echo "Fetching the jars of $1 with Maven" >&2
    mvn --quiet --batch-mode --file "$1" -DoutputDirectory="$jars.part" -DincludeScope=runtime \
      org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies >&2 &&
      mv "$jars.part" "$jars"
  ) 9>"$jars.lock" || die "Maven could not fetch the jars of $1"
  echo "$jars"
}

# Prints the folder that cargo builds into, wherever it is configured to be.
target_dir() {
  cargo metadata --format-version 1 --no-deps --manifest-path "$scripts/../Cargo.toml" |
    sed 's/.*"target_directory":"\([^"]*\)".*/\1/'
}
