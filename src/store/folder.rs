//! The lock on a data folder. The lock file also says who holds it and where they listen.

use std::{
    fmt,
    fs::{self, File, TryLockError},
    io,
    os::{
        fd::AsRawFd,
        unix::fs::{DirBuilderExt, FileExt},
    },
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{OpenError, engine::Engine};

const LOCK_FILE: &str = "lock";
// Locking is retried, because a process that was just killed, or a `status` command, may hold the
// lock for a moment.
const ATTEMPTS: u32 = 20;
const PAUSE: Duration = Duration::from_millis(25);

/// A locked data folder. The kernel releases the lock when the process ends, however it ends.
pub struct Folder {
    lock: File,
}

/// The path of a node's control socket. The path may go through an open descriptor of the folder,
/// so it is valid only while this value lives.
pub struct ControlSocket {
    pub path: PathBuf,
    _folder: File,
}

/// The process that holds a data folder.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Holder {
    pub pid: Option<u32>,
    /// The process's HTTP address, if it is a node and not an offline command.
    pub url: Option<String>,
}

impl Folder {
    pub(super) fn lock(path: &Path) -> Result<Self, OpenError> {
        let failed = |source| OpenError::Folder { path: path.to_owned(), source };
        create_durably(&Engine::path(path)).map_err(failed)?;
        let mut options = File::options();
        let lock = options.write(true).create(true).open(path.join(LOCK_FILE)).map_err(failed)?;
        for _ in 0..ATTEMPTS {
            match lock.try_lock() {
                Ok(()) => {
                    let folder = Self { lock };
                    folder.advertise(None).map_err(failed)?;
                    return Ok(folder);
                }
                Err(TryLockError::WouldBlock) => thread::sleep(PAUSE),
                Err(TryLockError::Error(error)) => return Err(failed(error)),
            }
        }
        Err(OpenError::Locked { path: path.to_owned(), holder: read_holder(path) })
    }

    /// Who holds the folder now, if anyone does.
    pub fn holder(path: &Path) -> Option<Holder> {
        let lock = File::open(path.join(LOCK_FILE)).ok()?;
        matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)).then(|| read_holder(path))
    }

    /// Returns the Unix socket on which the node that holds a folder takes commands.
    pub fn control_socket(path: &Path) -> io::Result<ControlSocket> {
        let folder = File::open(path)?;
        // A socket's path may be only about a hundred bytes long, and a folder's may be longer.
        let short = PathBuf::from(format!("/proc/self/fd/{}", folder.as_raw_fd()));
        let path = if short.exists() { &short } else { path }.join("control");
        Ok(ControlSocket { path, _folder: folder })
    }

    /// Records where this process answers, so that other commands can find it.
    pub fn advertise(&self, url: Option<String>) -> io::Result<()> {
        let text = serde_json::to_vec(&Holder { pid: Some(std::process::id()), url })?;
        self.lock.write_all_at(&text, 0)?;
        self.lock.set_len(text.len() as u64)
    }
}

/// Creates a folder and its parents so that they are still there after a power cut.
pub(super) fn create_durably(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    // The store holds private keys.
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| File::open(parent)?.sync_all())
}

fn read_holder(path: &Path) -> Holder {
    let text = fs::read(path.join(LOCK_FILE)).unwrap_or_default();
    serde_json::from_slice(&text).unwrap_or_default()
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.pid, &self.url) {
            (Some(pid), Some(url)) => write!(f, "the blocklog node at {url} (process {pid})"),
            (Some(pid), None) => write!(f, "another blocklog (process {pid})"),
            (None, _) => f.write_str("another blocklog"),
        }
    }
}
