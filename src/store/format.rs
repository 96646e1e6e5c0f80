//! The format version. It is read before anything is written, so a refused store is untouched.

use std::path::Path;

use super::{
    Batch, OpenError, Read, Snapshot, Store, StoreError, engine::Engine, family::ColumnFamily,
    high_water_mark::HighWaterMark, kv::FormatKey, manifest,
};

/// The format version that this build writes. Each version so far only adds kinds of record, so an
/// older store is read as it is, and is upgraded by writing the new number.
pub const VERSION: u32 = 3;

/// Refuses a store that this build cannot read, or that has lost writes. Returns whether the folder
/// holds a store.
pub fn check(path: &Path) -> Result<bool, OpenError> {
    let failed = |source| OpenError::Store { path: path.to_owned(), source };
    manifest::check(path).map_err(failed)?;
    let acknowledged = HighWaterMark::read(path);
    let check_log = |recovered: u64| match acknowledged.checked_sub(recovered) {
        Some(lost @ 1..) => {
            // RocksDB refuses the store if any family has a table that is newer than the damage.
            let opens = Engine::open_read_only(path, &ColumnFamily::ALL).is_ok();
            Err(OpenError::Lost { lost, high_water_mark: opens.then(|| HighWaterMark::path(path)) })
        }
        _ => Ok(()),
    };
    let Some(names) = Engine::stored_families(path).map_err(failed)? else {
        return check_log(0).map(|()| false);
    };
    let stored = if names.iter().any(|name| name == ColumnFamily::Meta.name()) {
        let engine = Engine::open_read_only(path, &[ColumnFamily::Meta]).map_err(failed)?;
        let stored = Snapshot::new(&engine).get(&FormatKey).map_err(failed)?;
        if stored <= Some(VERSION) {
            check_log(engine.db.latest_sequence_number())?;
        }
        stored
    } else {
        None
    };
    match stored {
        Some(1..=VERSION) => Ok(true),
        Some(found) => Err(OpenError::Version { path: path.to_owned(), found }),
        None if is_unfinished(path, &names).map_err(failed)? => Ok(false),
        None => Err(OpenError::Foreign(path.to_owned())),
    }
}

/// Whether the database was left by a crash during its very first open. It then has some of our
/// column families and no data.
fn is_unfinished(path: &Path, names: &[String]) -> Result<bool, StoreError> {
    let ours =
        |name: &String| name == "default" || ColumnFamily::ALL.iter().any(|f| f.name() == name);
    Ok(names.iter().all(ours)
        && Engine::open_read_only(path, &[])?.db.latest_sequence_number() == 0)
}

/// Writes the version into a new or older store.
pub fn stamp(store: &Store) -> Result<(), StoreError> {
    if store.snapshot().get(&FormatKey)? == Some(VERSION) {
        return Ok(());
    }
    let mut batch = Batch::default();
    batch.put(&FormatKey, &VERSION);
    store.commit(batch)
}
