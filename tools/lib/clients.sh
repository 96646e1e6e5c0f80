# shellcheck shell=bash
# Installs the third-party clients and linters that the tests use, at their pinned versions.

export BLOCKLOG_TEST_CLIENTS="$CACHE_DIR/clients"

# Runs the command unless it has succeeded for this content of the pin file.
when_changed() {
  local pins=$1 stamp=$2
  cmp --silent "$pins" "$stamp" && return 0
  "${@:3}"
  cp "$pins" "$stamp"
}

install_python_clients() {
  python3 -c 'import ensurepip' 2>/dev/null || need_packages python3 python3-venv
  python3 -m venv --clear "$BLOCKLOG_TEST_CLIENTS/python"
  "$BLOCKLOG_TEST_CLIENTS/python/bin/pip" install --quiet -r tests/clients/python/requirements.txt
}

need_python_clients() {
  when_changed tests/clients/python/requirements.txt "$BLOCKLOG_TEST_CLIENTS/python/installed" \
    install_python_clients
}

client_cargo() {
  CARGO_TARGET_DIR="$BLOCKLOG_TEST_CLIENTS/rust" \
    cargo "$1" --manifest-path tests/clients/rust/Cargo.toml "${@:2}"
}

install_clients() {
  local node
  need_command zstd zstd
  need_command script bsdutils
  need_command npm nodejs npm
  need_python_clients
  PATH="$PATH:/usr/sbin" need_command nginx nginx-light
  ln -sf "$(PATH="$PATH:/usr/sbin" command -v nginx)" "$BLOCKLOG_TEST_CLIENTS/nginx"
  need_command chromium chromium
  # These are separate packages, because they want different versions of vitest and vite.
  for node in tests/clients/{node,apps,indexer,rpc}; do
    when_changed "$node/package-lock.json" "$node/node_modules/.installed" npm ci --prefix "$node"
  done
  # The package's launcher needs an install script, and none is run. The executable needs none.
  ln -sf "$PWD"/tests/clients/node/node_modules/@foundry-rs/anvil-*/bin/anvil "$BLOCKLOG_TEST_CLIENTS/anvil"
  # For the build script of firehose-rs.
  need_packages protobuf-compiler libprotobuf-dev
  client_cargo build --locked --quiet --examples
}
