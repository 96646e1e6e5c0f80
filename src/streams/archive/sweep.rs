//! Deletes the keys that tombstones cover, so that SlateDB's compaction can free their space.

use std::{convert::Infallible, time::Duration};

use slatedb::{Error, WriteBatch};

use super::database::Database;

/// A sweep reads a little of every table, so it waits until it has much to do.
const PERIOD: Duration = Duration::from_secs(300);
const TOMBSTONES_PER_SCAN: usize = 100_000;
const DELETES_PER_BATCH: usize = 10_000;

pub async fn keep_sweeping(database: &Database) -> Infallible {
    loop {
        tokio::time::sleep(PERIOD).await;
        if let Err(error) = sweep(database).await {
            tracing::warn!(
                "deleted streams stay in the archive for now: {}",
                database.describe(&error)
            );
        }
    }
}

pub async fn sweep(database: &Database) -> Result<(), Error> {
    loop {
        let tombstones = database.tombstones(TOMBSTONES_PER_SCAN).await?;
        let ends = tombstones.iter().map(|tombstone| &tombstone.keys.end);
        let Some((first, end)) = tombstones.first().zip(ends.max()) else { return Ok(()) };
        // One scan serves all of them, so each table's index is fetched once.
        let mut entries = database.scan(first.keys.start.clone()..end.clone(), 256 << 10).await?;
        let mut entry = entries.next().await?;
        let mut doomed = Vec::new();
        for tombstone in &tombstones {
            if entry.as_ref().is_some_and(|entry| entry.key < tombstone.keys.start) {
                entries.seek(&tombstone.keys.start).await?;
                entry = entries.next().await?;
            }
            while let Some(covered) = entry.take_if(|entry| entry.key < tombstone.keys.end) {
                doomed.push(covered.key.to_vec());
                if doomed.len() >= DELETES_PER_BATCH {
                    delete(database, &mut doomed).await?;
                }
                entry = entries.next().await?;
            }
            doomed.push(tombstone.key.to_vec());
        }
        delete(database, &mut doomed).await?;
        if tombstones.len() < TOMBSTONES_PER_SCAN {
            return Ok(());
        }
    }
}

async fn delete(database: &Database, keys: &mut Vec<Vec<u8>>) -> Result<(), Error> {
    let mut batch = WriteBatch::new();
    keys.drain(..).for_each(|key| batch.delete(key));
    database.db.write(batch).await?;
    database.db.flush().await
}
