//! A primary keeps a recent copy of its views' state in the archive, and a new replica starts from that
//! instead of replaying all history.

use std::{io, sync::Arc, time::Duration};

use bincode::{Decode, Encode, config};
use tokio::time::{sleep, timeout};

use crate::{
    block::BlockRef,
    chain::Chain,
    kinds::evm,
    store::{
        Batch, Read, ReadPool, StoreError,
        kv::{ViewSetup, ViewSetupKey},
    },
};

/// The copy is replaced this often, so a new replica replays no more than this much of the chain.
const PERIOD: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_secs(1);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);
/// How long a new replica waits for its chain to reach the block of the copy.
const CATCH_UP_TIME: Duration = Duration::from_secs(30);
const BATCH_BYTES: usize = 4 << 20;
const MAX_ENTRY_BYTES: usize = 64 << 20;

/// A copy is a zstd frame of this, and then of entries.
#[derive(Encode, Decode)]
struct Preface {
    fingerprint: u64,
    start: u64,
    /// The final block after which the state is.
    position: BlockRef,
}

/// A key and its value. `None` ends the list.
type Entry<T> = Option<(T, T)>;

fn failed(error: impl ToString) -> StoreError {
    StoreError::corrupt(format!("the archive's copy of the views: {}", error.to_string()))
}

/// Keeps the archive's copy recent, until the future is dropped.
pub async fn keep_up(chain: Arc<Chain>) {
    let mut published = None;
    loop {
        let (own, last) = (chain.clone(), published.clone());
        let pause = match ReadPool::Archive.run(move || publish(&own, last)).await {
            Ok(None) => POLL,
            Ok(position) => {
                published = position;
                PERIOD
            }
            Err(error) => {
                tracing::debug!(
                    chain = chain.name(),
                    "the views were not copied to the archive: {error}"
                );
                FAILURE_PAUSE
            }
        };
        sleep(pause).await;
    }
}

/// Uploads the state at the final block and returns that block, unless it is `last` or there is no such
/// state yet. It blocks the thread.
fn publish(chain: &Chain, last: Option<BlockRef>) -> Result<Option<BlockRef>, StoreError> {
    let is_in_step =
        evm::is_evm(chain) && !chain.is_replica() && !chain.archived().published.is_empty();
    let Some(archive) = chain.archive.as_ref().filter(|it| is_in_step && it.failure().is_none())
    else {
        return Ok(None);
    };
    let snapshot = chain.snapshot()?;
    let position = snapshot.meta.finalized().filter(|it| Some(*it) != last.as_ref()).cloned();
    let Some((position, setup)) = position.zip(snapshot.store().get(&ViewSetupKey(chain.key))?)
    else {
        return Ok(None);
    };
    let mut out = zstd::Encoder::new(Vec::new(), 3).map_err(failed)?;
    let preface = Preface { fingerprint: setup.fingerprint, start: setup.start, position };
    bincode::encode_into_std_write(&preface, &mut out, config::standard()).map_err(failed)?;
    let mut write = |entry: Entry<&[u8]>| {
        bincode::encode_into_std_write(entry, &mut out, config::standard())
            .map(drop)
            .map_err(failed)
    };
    if !snapshot
        .store()
        .view_state(chain.key, &preface.position, |key, value| write(Some((key, value))))?
    {
        return Ok(None);
    }
    write(None)?;
    drop(snapshot);
    archive.put_views(&out.finish().map_err(failed)?)?;
    Ok(Some(preface.position))
}

/// Fills empty views from the archive's copy, if that has this fingerprint and is of this chain. It returns
/// their setup, which the caller must store to make them count. It blocks the thread between its waits.
pub async fn restore(
    chain: &Chain,
    copy: &[u8],
    fingerprint: u64,
) -> Result<Option<ViewSetup>, StoreError> {
    let mut input = io::BufReader::new(zstd::Decoder::new(copy).map_err(failed)?);
    let config = config::standard().with_limit::<MAX_ENTRY_BYTES>();
    let preface: Preface = bincode::decode_from_std_read(&mut input, config).map_err(failed)?;
    if preface.fingerprint != fingerprint {
        return Ok(None);
    }
    let Preface { start, position, .. } = preface;
    let mut changes = chain.subscribe();
    let reached =
        changes.wait_for(|it| it.meta.head().is_some_and(|head| head.number() >= position.number));
    if timeout(CATCH_UP_TIME, reached).await.is_err()
        || !chain.snapshot()?.is_canonical(&position)?
    {
        return Ok(None);
    }
    let mut batch = Batch::default();
    while let Some((key, value)) =
        bincode::decode_from_std_read::<Entry<Vec<u8>>, _, _>(&mut input, config).map_err(failed)?
    {
        batch.put_view_state(chain.key, &key, value);
        if batch.size() > BATCH_BYTES {
            chain.store.commit(std::mem::take(&mut batch))?;
        }
    }
    chain.store.commit(batch)?;
    let next = position.number + 1;
    Ok(Some(ViewSetup { fingerprint, start, history_start: next, undo_start: next }))
}
