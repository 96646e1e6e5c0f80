//! The `blocklog` executable.

/// An append allocates on one thread and is freed on another, which the system allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    blocklog::run()
}
