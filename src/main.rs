//! The `blocklog` executable.

use std::{
    io::{self, Write},
    process::ExitCode,
};

/// An append allocates on one thread and is freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[allow(unsafe_code)]
fn main() {
    let code = i32::from(blocklog::run() != ExitCode::SUCCESS);
    let _ = io::stdout().flush();
    // An ordinary exit destroys RocksDB's globals, and aborts if another thread is still using or
    // closing the store. Every write is durable by now, so nothing needs to run.
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(code) }
}
