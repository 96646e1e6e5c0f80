# shellcheck shell=bash
# Installs what is missing on Debian. Elsewhere it leaves installing to the user.

need_packages() {
  command -v dpkg-query >/dev/null || return 0
  local package missing=() as_root=()
  for package in "$@"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
      missing+=("$package")
  done
  [ "${#missing[@]}" -gt 0 ] || return 0
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  echo "Installing ${missing[*]}" >&2
  # Standard input may be a stream of blocks that is meant for blocklog.
  "${as_root[@]}" apt-get update -qq </dev/null >&2
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" </dev/null >&2
}

# Installs the packages unless the command is there already, from Debian or from anywhere else.
need_command() {
  command -v "$1" >/dev/null || need_packages "${@:2}"
}

has_rust() {
  local found
  found=$(rustc --version 2>/dev/null | cut -d' ' -f2) || return 1
  printf '%s\n' "$1" "$found" | sort --version-sort --check=quiet
}

# Debian's own Rust is too old, so a missing or old one comes from rustup.
need_rust() {
  local version
  version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
  has_rust "$version" && return 0
  export PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
  has_rust "$version" && return 0
  if ! command -v rustup >/dev/null; then
    need_command curl curl
    echo "Installing rustup" >&2
    curl --proto '=https' --tlsv1.2 -sSf https://sh.rustup.rs |
      sh -s -- -y --no-modify-path --default-toolchain none >&2
  fi
  export RUSTUP_TOOLCHAIN="$version"
  has_rust "$version" ||
    rustup toolchain install "$version" --profile minimal --component clippy,rustfmt </dev/null >&2
}
