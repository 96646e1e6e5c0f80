# shellcheck shell=bash
# Compiles RocksDB once and points every profile and checkout at that one archive.

# Everything that changes the compiled archive.
rocksdb_key() {
  {
    grep -A1 '^name = "librocksdb-sys"' Cargo.lock
    grep '^rocksdb = ' Cargo.toml
    grep '^rustflags' .cargo/config.toml
    echo "${RUSTFLAGS:-} ${CXXFLAGS:-}"
    "${CXX:-c++}" -dumpmachine
    "${CXX:-c++}" -dumpversion
  } | sha256sum | cut -c1-16
}

use_cached_rocksdb() {
  [ -z "${ROCKSDB_LIB_DIR:-}" ] || return 0
  local dir
  dir="$CACHE_DIR/rocksdb-$(rocksdb_key)"
  mkdir -p "$dir"
  (
    flock 9
    [ ! -f "$dir/librocksdb.a" ] || exit 0
    echo "Compiling RocksDB into $dir. This happens once, and takes about 20 minutes on two cores." >&2
    cargo build --release --locked --package librocksdb-sys --target-dir "$dir/build" >&2
    mv "$dir"/build/release/build/librocksdb-sys-*/out/librocksdb.a "$dir/librocksdb.a"
    rm -rf "$dir/build"
  ) 9>"$dir/lock"
  export ROCKSDB_LIB_DIR="$dir" ROCKSDB_STATIC=1
}
