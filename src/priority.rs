//! Lowers the priority of threads whose work must not slow down a node's sources and clients. The
//! change is permanent, and threads that such a thread starts inherit it.

use std::sync::LazyLock;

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

/// Runs maintenance on idle threads, one for each core. Its parallel iterators run on those too.
pub fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    static POOL: LazyLock<ThreadPool> = LazyLock::new(|| idle_pool("maintenance"));
    POOL.install(work)
}

/// Starts a pool of idle threads, one for each core.
pub fn idle_pool(name: &'static str) -> ThreadPool {
    let builder = ThreadPoolBuilder::new().thread_name(move |_| name.to_owned());
    builder.start_handler(|_| set_idle_priority()).build().expect("threads can be started")
}
