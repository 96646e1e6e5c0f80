//! Shares out the process's file descriptors. A store that cannot open a file stops taking writes, so
//! clients must never be able to use them all.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The usual soft limit of 1,024 is a few hundred clients once the store has its files.
pub fn raise_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

fn limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

pub fn for_tables() -> usize {
    (limit() / 4).min(512)
}

/// What is left after the tables, and a reserve for logs, sources, webhooks and refusals.
pub fn for_clients() -> usize {
    limit().saturating_sub(for_tables() + (limit() / 8).clamp(96, 2048)).max(1)
}
