//! Serves `Stream.Blocks` by turning a reader's steps into NEW, UNDO and FINAL responses.

use std::sync::Arc;

use prost_types::Any;
use tonic::Status;

use super::{
    block,
    orphans::Orphans,
    pb::{BlockMetadata, ForkStep, Response},
    request::StreamRequest,
    skipping::Skipping,
    start::{Start, reorg_limit},
};
use crate::{
    api::grpc::{
        frames::{Bulk, Encoding, Outgoing},
        pump::{Pulled, Source},
    },
    archive::Projection,
    block::BlockRef,
    chain::{
        Chain, Mode, Reader, Step,
        kind::{RowsError, Transform},
    },
    index::skip_index,
    ingest::dbin,
    store::{StoreError, kv::StoredBlock},
    wire::cursor::Cursor,
};

/// The protobuf field number of `Response.block`.
const BLOCK_FIELD: u32 = 1;
/// The protobuf field number of `Any.value`.
const VALUE_FIELD: u32 = 2;
/// A replica is sent orphans from at most this far below its start, which bounds their queue.
const MAX_ORPHAN_DEPTH: u64 = 100_000;

/// The state of one `Stream.Blocks` call.
pub struct Blocks {
    reader: Reader,
    transform: Option<Box<dyn Transform>>,
    final_only: bool,
    /// Whether the client is another blocklog, which wants a FINAL response when finality rises.
    tells_finality: bool,
    /// Whether stored zstd frames can be sent without being decompressed.
    takes_frames: bool,
    /// For a replica, this holds the orphans to send, and the reader's step that is held back until
    /// they have been sent.
    orphans: Option<(Orphans, Option<Step>)>,
    start: Start,
    skipping: Skipping,
    /// The highest final ancestor of the reader's position, which each cursor names.
    lib: Option<BlockRef>,
    /// Whether the stream has reached its stop block.
    is_complete: bool,
}

impl Blocks {
    /// Checks the request and finds the position to start from. It blocks the thread.
    pub fn open(chain: Arc<Chain>, asked: &StreamRequest) -> Result<Self, Status> {
        let &StreamRequest { ref request, tells_finality, orphans_from, encoding, .. } = asked;
        let transform = block::compile(&chain, &request.transforms)?;
        let snapshot = chain.snapshot()?;
        let start = Start::find(&snapshot, asked)?;
        let position = start.position.clone();
        let lib = start.lib(&snapshot)?;
        let stop = start.stop;
        let is_complete = match &position {
            Some(position) => position.number >= stop && snapshot.is_canonical(position)?,
            None => false,
        };
        let skipping = match transform.as_ref().is_some_and(|it| it.skips_blocks()) {
            true => Skipping::history(&snapshot, asked, &start)?,
            false => Skipping::never(),
        };
        drop(snapshot);
        let mode = if request.final_blocks_only { Mode::Finalized } else { Mode::Accepted };
        let end = stop.saturating_add(1);
        let lowest = position.as_ref().map_or(0, |it| it.number.saturating_sub(MAX_ORPHAN_DEPTH));
        let reader = Reader::new(chain.clone(), position, mode);
        let reader = match transform.as_deref() {
            Some(transform) => {
                reader.with_skip_index(skip_index(&chain, transform, skipping.required(), end))
            }
            None => reader.with_prefetcher(chain.prefetcher(Projection::PAYLOAD, end)),
        };
        Ok(Self {
            reader,
            orphans: orphans_from.map(|number| (Orphans::from(number.max(lowest)), None)),
            takes_frames: encoding == Encoding::Zstd && transform.is_none(),
            transform,
            final_only: request.final_blocks_only,
            tells_finality,
            start,
            skipping,
            lib,
            is_complete,
        })
    }

    /// Makes the response for a block, unless the block is to be left out. `StepUnset` marks an
    /// orphan that is sent to a replica.
    fn respond(
        &mut self,
        block: &StoredBlock,
        step: ForkStep,
        is_final: bool,
    ) -> Result<Pulled, Status> {
        let header = &block.header;
        let is_orphan = step == ForkStep::StepUnset;
        if header.number() < self.start.number && !is_orphan {
            return Ok(Pulled::Nothing);
        }
        let chain = self.reader.chain();
        let frame = self.takes_frames.then(|| chain.frame(&header.id)).flatten();
        let (payload, matched) = match frame {
            Some(frame) => (Bulk::Zstd(frame, block.payload.len as usize), true),
            None => match block::payload(chain, block, self.transform.as_deref()) {
                Err(RowsError::Store(StoreError::Absent(_))) if is_orphan => {
                    let metadata = Some(block::metadata(header));
                    return Ok(Pulled::Message(Outgoing::of(&Response {
                        metadata,
                        ..Default::default()
                    })));
                }
                Err(RowsError::Store(StoreError::Absent(_))) if step == ForkStep::StepUndo => {
                    (Bulk::Plain(chain.kind().bare_payload(header)), false)
                }
                found => found.map(|(payload, matched)| (Bulk::Plain(payload), matched))?,
            },
        };
        if !self.skipping.sends(header.number(), is_final && !matched) {
            return Ok(Pulled::Nothing);
        }
        let cursor = match step {
            ForkStep::StepUnset => String::new(),
            ForkStep::StepUndo => {
                let head = chain.state().meta.head().unwrap_or(header).id.clone();
                Cursor::undone(header, head, self.lib.clone()).encode()
            }
            _ if is_final => Cursor::finalized(header.id.clone()).encode(),
            _ => Cursor::accepted(header.id.clone(), self.lib.clone()).encode(),
        };
        let response = Response {
            block: None,
            step: step.into(),
            cursor,
            metadata: Some(block::metadata(header)),
        };
        let any = Any { type_url: dbin::type_url(chain), value: Vec::new() };
        Ok(Pulled::Message(Outgoing::nested(
            &response,
            (BLOCK_FIELD, &any),
            (VALUE_FIELD, vec![payload]),
        )))
    }

    /// Moves on to the next canonical block, or ends the stream if that is past the stop block.
    fn advance(&mut self, block: &StoredBlock, is_final: bool) -> Result<Pulled, Status> {
        let header = &block.header;
        if header.number() > self.start.stop {
            return Ok(Pulled::End);
        }
        self.is_complete = header.number() == self.start.stop;
        if is_final {
            self.lib = Some(header.id.clone());
        } else if self.lib.is_none() {
            self.lib = Some(reorg_limit(header).clone());
        }
        // graph-node panics on FINAL, so it is sent only when asked for.
        let is_told = self.final_only || self.tells_finality && is_final;
        let step = if is_told { ForkStep::StepFinal } else { ForkStep::StepNew };
        self.respond(block, step, is_final)
    }

    /// Moves past the blocks up to this one, which the index has ruled out. This block is read and
    /// sent only if the client is due a sign of progress.
    fn pass(&mut self, id: BlockRef) -> Result<Pulled, Status> {
        if id.number >= self.start.stop {
            return Ok(Pulled::End);
        }
        let block = match self.skipping.is_progress_due() {
            true => self.reader.chain().snapshot()?.block(&id)?,
            false => None,
        };
        self.lib = Some(id);
        block.map_or(Ok(Pulled::Nothing), |block| self.advance(&block, true))
    }

    /// Records a new final block, and tells the client of it if the client asked for that.
    fn finalize(&mut self, id: BlockRef) -> Pulled {
        let id = self.lib.insert(id);
        if !self.tells_finality {
            return Pulled::Nothing;
        }
        let told = BlockMetadata { num: id.number, id: id.hash.to_string(), ..Default::default() };
        let step = ForkStep::StepFinal.into();
        let metadata = Some(told);
        Pulled::Message(Outgoing::of(&Response { step, metadata, ..Default::default() }))
    }
}

impl Source for Blocks {
    fn pull(&mut self) -> Result<Pulled, Status> {
        if self.is_complete {
            return Ok(Pulled::End);
        }
        let step = match &mut self.orphans {
            None => self.reader.next()?,
            Some((orphans, held)) => {
                if orphans.due.is_empty() && held.is_none() {
                    *held = self.reader.next()?;
                    orphans.note(self.reader.chain(), held.as_ref())?;
                }
                match orphans.due.pop_front() {
                    Some(orphan) => return self.respond(&orphan, ForkStep::StepUnset, false),
                    None => held.take(),
                }
            }
        };
        if matches!(step, Some(Step::New { .. } | Step::Skip(_))) {
            self.start.confirm(self.reader.chain())?;
        }
        match step {
            None => Ok(Pulled::CaughtUp),
            Some(Step::New { block, finalized, .. }) => self.advance(&block, finalized),
            Some(Step::Skip(id)) => self.pass(id),
            Some(Step::Undo(block)) if self.final_only => Err(Status::invalid_argument(format!(
                "cursor: block {} was orphaned, and final_blocks_only cannot undo it",
                block.header.id
            ))),
            Some(Step::Undo(block)) => self.respond(&block, ForkStep::StepUndo, false),
            Some(Step::Final(id)) => Ok(self.finalize(id)),
            Some(Step::Pending(_)) => Ok(Pulled::Nothing),
        }
    }

    fn reader(&mut self) -> &mut Reader {
        &mut self.reader
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use prost::Message;

    use super::*;
    use crate::{
        api::grpc::frames::Frames,
        chain::{ChainSettings, ChainWriter, Chains, Compressor, Trust},
        index::index_next,
        kinds::evm,
        simulate,
        store::Store,
    };

    /// Makes a chain of blocks 0 to 59, final up to 40, in segments of 16.
    fn chain(folder: &tempfile::TempDir) -> Arc<Chain> {
        let mut chains =
            Chains::load(Arc::new(Store::open(folder.path()).unwrap()), crate::kinds::ALL).unwrap();
        let settings =
            ChainSettings { name: "test".parse().unwrap(), chain_id: None, segment_size: Some(16) };
        let chain = chains.ensure(&settings).unwrap();
        let mut writer = ChainWriter::open(chain.clone(), None).unwrap();
        writer.declare(evm::PAYLOAD_TYPE.to_owned(), true).unwrap();
        for (header, payload) in
            simulate::slots(1, 0, 59).map(|slot| slot.build(simulate::Profile::Demo, 0))
        {
            let compressed = Compressor::new().unwrap().compress(&payload).unwrap();
            writer.push(header, Some(compressed), Trust::Offered).unwrap();
        }
        writer.commit().unwrap();
        chain
    }

    /// Returns which of blocks 2 to 35 are sent for a filter that matches nothing.
    fn numbers_sent(chain: &Arc<Chain>, progress_interval: Duration) -> Vec<u64> {
        let type_url = "sf.ethereum.transform.v1.CombinedFilter".to_owned();
        let value = [&b"\x0a\x16\x0a\x14"[..], &[0x11; 20]].concat();
        let transforms = vec![Any { type_url, value }];
        let request = crate::wire::firehose::Request {
            start_block_num: 2,
            stop_block_num: 35,
            transforms,
            ..Default::default()
        };
        let encoding = Encoding::Identity;
        let asked = StreamRequest {
            request,
            cursor: None,
            tells_finality: false,
            orphans_from: None,
            encoding,
        };
        let mut blocks = Blocks::open(chain.clone(), &asked).unwrap();
        blocks.skipping.progress_interval = progress_interval;
        let mut numbers = Vec::new();
        loop {
            match blocks.pull().unwrap() {
                Pulled::Message(message) => {
                    let mut frames = Frames::default();
                    frames.push(message, encoding).unwrap();
                    let response = Response::decode(&frames.finish().concat()[5..]).unwrap();
                    let block = Cursor::decode(&response.cursor).unwrap().block;
                    assert_eq!(block.hash.as_str(), response.metadata.unwrap().id);
                    numbers.push(block.number);
                }
                Pulled::Nothing => {}
                Pulled::CaughtUp | Pulled::End => return numbers,
            }
        }
    }

    #[test]
    fn a_scan_that_finds_nothing_sends_a_block_whenever_progress_is_due() {
        let folder = tempfile::tempdir().unwrap();
        let chain = chain(&folder);
        assert_eq!(numbers_sent(&chain, Duration::MAX), [2, 35]);
        assert_eq!(numbers_sent(&chain, Duration::ZERO), Vec::from_iter(2..=35));

        while index_next(&chain).unwrap() {}
        assert_eq!(numbers_sent(&chain, Duration::MAX), [2, 35]);
        assert_eq!(numbers_sent(&chain, Duration::ZERO), [2, 31, 32, 33, 34, 35]);
    }
}
