//! For work that must not slow down a node's sources and clients.

/// Lets every other thread go first, for good. Threads that this one starts inherit that.
pub fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 15);
}
