//! Lowers the priority of threads whose work must not slow down a node's sources and clients. The
//! change is permanent, and threads that such a thread starts inherit it.

use rayon::{ThreadPool, ThreadPoolBuilder};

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

/// Starts a pool of idle threads, one for each core. A spawned task that panics is only dropped.
pub fn idle_pool(name: &'static str) -> ThreadPool {
    let builder =
        ThreadPoolBuilder::new().thread_name(move |_| name.to_owned()).panic_handler(drop);
    builder.start_handler(|_| set_idle_priority()).build().expect("threads can be started")
}
