//! The `blocklog` executable.

use std::{
    io::{self, Write},
    process::ExitCode,
};

/// An append's memory is allocated on one thread and freed on another. The system allocator is slow
/// at that, so mimalloc is used.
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
