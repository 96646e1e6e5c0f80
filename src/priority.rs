//! Lowers the priority of threads whose work must not slow down a node's sources and clients. The
//! change is permanent, and threads that such a thread starts inherit it.

/// Sets the calling thread to nice 15, so that it gets little time while others want to run.
pub fn set_idle_priority() {
    lower(15);
}

/// Sets the calling thread to nice 10. On a busy core it then gets about a tenth of the time that
/// an ordinary thread does.
pub fn set_low_priority() {
    lower(10);
}

fn lower(_niceness: i32) {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), _niceness);
}
