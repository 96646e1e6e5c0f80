//! For work that must not slow down a node's sources and clients. A thread's priority is lowered for
//! good, and threads that it starts inherit that.

/// Lets every other thread go first.
pub fn set_idle_priority() {
    lower(15);
}

/// On a busy core, takes about a tenth of what an ordinary thread does.
pub fn set_low_priority() {
    lower(10);
}

fn lower(_niceness: i32) {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), _niceness);
}
