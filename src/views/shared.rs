//! A primary keeps a recent copy of its views' state in the archive, and a new replica starts from that
//! instead of replaying all history.

use std::{io, sync::Arc, time::Duration};

use bincode::{Decode, Encode, config};
use bytes::Bytes;
use tokio::time::{sleep, timeout};

use crate::{
    block::BlockRef,
    chain::Chain,
    kinds::evm,
    store::{
        Batch, Read, ReadPool, StoreError,
        kv::{Copied, CopiedKey, ViewSetup, ViewSetupKey},
    },
};

/// The copy is replaced this often, so a new replica replays no more than this much of the chain.
pub const PERIOD: Duration = Duration::from_secs(600);
const POLL: Duration = Duration::from_secs(1);
const FAILURE_PAUSE: Duration = Duration::from_secs(10);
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

/// The archive's copy, whose entries are yet to be read.
pub struct StateCopy {
    preface: Preface,
    entries: io::BufReader<zstd::Decoder<'static, io::Cursor<Bytes>>>,
}

impl StateCopy {
    /// Downloads the copy, if it has this fingerprint and a replay can go on from it. It waits for the
    /// chain to reach the copy's block, but for no longer than `patience`. It blocks the thread between
    /// its waits.
    pub async fn fetch(
        chain: &Chain,
        fingerprint: u64,
        patience: Duration,
    ) -> Result<Option<Self>, StoreError> {
        let content = chain.archive.as_ref().map(|archive| archive.views()).transpose()?;
        let Some(content) = content.flatten() else { return Ok(None) };
        let decoder = zstd::Decoder::with_buffer(io::Cursor::new(content)).map_err(failed)?;
        let mut entries = io::BufReader::new(decoder);
        let preface: Preface = decode(&mut entries)?;
        if preface.fingerprint != fingerprint {
            return Ok(None);
        }
        let number = preface.position.number;
        let mut changes = chain.subscribe();
        let reached = changes.wait_for(|it| it.meta.head().is_some_and(|it| it.number() >= number));
        let is_usable = timeout(patience, reached).await.is_ok()
            && chain.state().meta.contiguous_ranges().last().is_some_and(|it| it.start <= number)
            && chain.snapshot()?.is_canonical(&preface.position)?;
        Ok(is_usable.then_some(Self { preface, entries }))
    }

    /// The first block that the state was built from.
    pub fn start(&self) -> u64 {
        self.preface.start
    }

    /// Fills empty views. It returns their setup, which the caller must store to make them count. It
    /// blocks the thread.
    pub fn restore(mut self, chain: &Chain) -> Result<ViewSetup, StoreError> {
        let Preface { fingerprint, start, position } = self.preface;
        let mut batch = Batch::default();
        while let Some((key, value)) = decode::<Entry<Vec<u8>>>(&mut self.entries)? {
            batch.put_view_state(chain.key, &key, value);
            if batch.size() > BATCH_BYTES {
                chain.store.commit(std::mem::take(&mut batch))?;
            }
        }
        batch.put(&CopiedKey(chain.key), &Copied(position.number));
        chain.store.commit(batch)?;
        let next = position.number + 1;
        Ok(ViewSetup { fingerprint, start, history_start: next, undo_start: next })
    }
}

fn decode<T: Decode<()>>(input: &mut impl io::Read) -> Result<T, StoreError> {
    let config = config::standard().with_limit::<MAX_ENTRY_BYTES>();
    bincode::decode_from_std_read(input, config).map_err(failed)
}
