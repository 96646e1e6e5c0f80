//! The `blocklog` executable.

fn main() -> std::process::ExitCode {
    blocklog::run()
}
