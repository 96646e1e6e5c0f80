# shellcheck shell=bash
# Sourced by every tool: moves to the checkout, installs what a build needs, and finds RocksDB.

set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

CACHE_DIR="${BLOCKLOG_CACHE_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/blocklog}"
# shellcheck source=tools/lib/install.sh
. tools/lib/install.sh
# shellcheck source=tools/lib/rocksdb.sh
. tools/lib/rocksdb.sh

need_packages build-essential libclang-dev ca-certificates
need_rust
use_cached_rocksdb
