//! Shares out the process's file descriptors. A store that cannot open a file stops taking writes,
//! so clients must never be able to use them all.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Raises the soft limit on open files to the hard limit. The usual soft limit of 1,024 leaves room
/// for only a few hundred clients once the store has opened its files.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

fn limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// How many files RocksDB may keep open.
pub fn for_tables() -> usize {
    (limit() / 4).min(512)
}

/// How many descriptors clients may use. It is what is left after the store's files and a reserve
/// for logs, sources, webhooks and for refusing clients.
pub fn for_clients() -> usize {
    limit().saturating_sub(for_tables() + (limit() / 8).clamp(96, 2048)).max(1)
}
