//! A consistent copy of the store, in two steps. The process that holds the store makes a
//! checkpoint inside the data folder, which takes only hard links. Any process can then copy that
//! elsewhere.

use std::{
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use tempfile::TempDir;

use super::{Store, StoreError, engine::Engine};

pub(super) const PREFIX: &str = "checkpoint-";
/// It keeps a new folder from being taken for a leftover before it is locked.
static SWEEPING: Mutex<()> = Mutex::new(());

/// A checkpoint's folder. Every process that uses it holds a shared lock on it, and the last one to let
/// go removes it. So a command can go on reading after the node has stopped.
pub struct CheckpointFolder {
    pub path: PathBuf,
    lock: File,
}

impl CheckpointFolder {
    pub fn hold(path: PathBuf) -> io::Result<Self> {
        let lock = File::open(&path)?;
        lock.lock_shared()?;
        Ok(Self { path, lock })
    }
}

impl Drop for CheckpointFolder {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
        // A process that was killed may lose its connection a moment before its lock.
        if !remove_unless_held(&self.path) {
            let path = self.path.clone();
            let _ = thread::Builder::new().spawn(move || {
                thread::sleep(Duration::from_millis(200));
                remove_unless_held(&path)
            });
        }
    }
}

/// Returns whether the folder is gone.
fn remove_unless_held(path: &Path) -> bool {
    let Ok(folder) = File::open(path) else { return true };
    !matches!(folder.try_lock(), Err(TryLockError::WouldBlock)) && fs::remove_dir_all(path).is_ok()
}

impl Store {
    /// Makes a temporary data folder with everything that is durable now. It blocks the thread.
    pub fn checkpoint(&self) -> Result<CheckpointFolder, StoreError> {
        let sweeping = SWEEPING.lock();
        let folder = TempDir::with_prefix_in(PREFIX, self.path())
            .and_then(|folder| CheckpointFolder::hold(folder.keep()))
            .map_err(StoreError::io("make a checkpoint's folder"))?;
        drop(sweeping);
        self.engine.checkpoint(&folder.path)?;
        Ok(folder)
    }
}

/// Removes the checkpoints that a killed process left behind. Their hard links would keep deleted
/// files on the disk. Returns whether any checkpoint is still in use.
pub(super) fn remove_leftovers(path: &Path) -> bool {
    let _sweeping = SWEEPING.lock();
    let mut is_any_held = false;
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    for entry in entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(PREFIX)) {
        // The user may keep files here too, so remove only a name that `checkpoint` could make.
        if entry.file_name().len() == PREFIX.len() + 6 && !entry.path().join("lock").exists() {
            is_any_held |= !remove_unless_held(&entry.path());
        }
    }
    is_any_held
}

/// Copies a checkpoint so that `target` becomes a data folder. The database appears there whole and
/// durable, or not at all.
pub fn copy_checkpoint(checkpoint: &Path, target: &Path) -> io::Result<()> {
    let partial = target.join("db.partial");
    let whole = Engine::path(target);
    super::folder::create_durably(target)?;
    if partial.exists() {
        fs::remove_dir_all(&partial)?;
    }
    fs::DirBuilder::new().mode(0o700).create(&partial)?;
    for file in fs::read_dir(Engine::path(checkpoint))? {
        let file = file?;
        let copy = partial.join(file.file_name());
        // The engine never changes a file that it has finished, so sharing one is safe.
        if fs::hard_link(file.path(), &copy).is_err() {
            fs::copy(file.path(), &copy)?;
        }
        File::open(copy)?.sync_all()?;
    }
    File::open(&partial)?.sync_all()?;
    fs::rename(partial, whole)?;
    File::open(target)?.sync_all()
}
