//! `Stream.Blocks`: turns the reader's steps into NEW, UNDO and FINAL responses.

use std::sync::Arc;

use prost_types::Any;
use tonic::Status;

use super::{
    block,
    cursor::Cursor,
    orphans::Orphans,
    pb::{BlockMetadata, ForkStep, Request, Response},
};
use crate::{
    api::grpc::{
        frames::{Bulk, Encoding, Outgoing},
        pump::{Pulled, Source},
    },
    archive::Needs,
    block::BlockRef,
    chain::{Chain, Mode, PositionError, Reader, Step, View},
    evm::{RowsError, filter::Transform, index::IndexSieve, rows},
    store::{StoreError, kv::StoredBlock},
};

/// `Response.block`, and `Any.value`.
const BLOCK_FIELD: u32 = 1;
const VALUE_FIELD: u32 = 2;
/// How far below its start a stream is told of orphans, which bounds the list of them.
const MAX_ORPHAN_DEPTH: u64 = 100_000;

/// A request, with what its metadata asks for.
pub struct Asked {
    pub request: Request,
    pub cursor: Option<Cursor>,
    pub tells_finality: bool,
    pub orphans_from: Option<u64>,
    pub encoding: Encoding,
}

pub struct Blocks {
    reader: Reader,
    transform: Transform,
    final_only: bool,
    tells_finality: bool,
    /// Whether payloads can be sent as they are stored.
    takes_frames: bool,
    /// For a replica, with the step that waits for those that are due.
    orphans: Option<(Orphans, Option<Step>)>,
    /// Steps of lower blocks are not sent.
    start: u64,
    stop: u64,
    is_complete: bool,
}

impl Blocks {
    /// Checks the request and finds its position. Blocks.
    pub fn open(chain: Arc<Chain>, asked: &Asked) -> Result<Self, Status> {
        let &Asked { ref request, ref cursor, tells_finality, orphans_from, encoding } = asked;
        let transform = block::compile(&chain, &request.transforms)?;
        let stop = Some(request.stop_block_num).filter(|stop| *stop > 0).unwrap_or(u64::MAX);
        let view = chain.view()?;
        let (start, position) = match cursor {
            Some(cursor) => (0, Some(resume(&view, cursor.position())?)),
            None => begin(&view, request)?,
        };
        if start > stop {
            return Err(Status::invalid_argument(format!(
                "start_block_num: block {start} is above the stop, {stop}"
            )));
        }
        let is_complete = match &position {
            Some(position) => position.number >= stop && view.is_canonical(position)?,
            None => false,
        };
        drop(view);
        let mode = if request.final_blocks_only { Mode::Finalized } else { Mode::Accepted };
        let needs = Needs::PAYLOAD | rows::HEADS.when(!transform.is_identity());
        let ahead = chain.read_ahead(needs, stop.saturating_add(1));
        let sieve = IndexSieve::new(&chain, transform.probe(), Some(stop), &ahead);
        let lowest = position.as_ref().map_or(0, |it| it.number.saturating_sub(MAX_ORPHAN_DEPTH));
        let reader = Reader::new(chain, position, mode).reading(ahead).sifted(sieve);
        Ok(Self {
            reader,
            orphans: orphans_from.map(|number| (Orphans::from(number.max(lowest)), None)),
            takes_frames: encoding == Encoding::Zstd && transform.is_identity(),
            transform,
            final_only: request.final_blocks_only,
            tells_finality,
            start,
            stop,
            is_complete,
        })
    }

    fn respond(
        &self,
        block: &StoredBlock,
        step: ForkStep,
        may_skip: bool,
    ) -> Result<Pulled, Status> {
        let (header, is_orphan) = (&block.header, step == ForkStep::StepUnset);
        if header.number() < self.start && !is_orphan {
            return Ok(Pulled::Nothing);
        }
        let chain = self.reader.chain();
        let frame = self.takes_frames.then(|| chain.frame(&header.id)).flatten();
        let (payload, matched) = match frame {
            Some(frame) => (Bulk::Zstd(frame, block.payload.len as usize), true),
            None => match block::payload(chain, block, &self.transform) {
                Err(RowsError::Store(StoreError::Absent(_))) if is_orphan => {
                    let metadata = Some(block::metadata(header));
                    return Ok(Pulled::Message(Outgoing::of(&Response {
                        metadata,
                        ..Default::default()
                    })));
                }
                Err(RowsError::Store(StoreError::Absent(_))) if step == ForkStep::StepUndo => {
                    (Bulk::Plain(block::remnant(chain, header)), false)
                }
                found => found.map(|(payload, matched)| (Bulk::Plain(payload), matched))?,
            },
        };
        if may_skip && !matched && self.transform.skips_blocks() {
            return Ok(Pulled::Nothing);
        }
        let undone_to = (step == ForkStep::StepUndo).then(|| header.parent.clone());
        let response = Response {
            block: None,
            step: step.into(),
            cursor: Cursor { block: header.id.clone(), undone_to }.encode(),
            metadata: Some(block::metadata(header)),
        };
        let any = Any { type_url: chain.type_url(), value: Vec::new() };
        Ok(Pulled::Message(Outgoing::nested(
            &response,
            (BLOCK_FIELD, &any),
            (VALUE_FIELD, vec![payload]),
        )))
    }
}

fn resume(view: &View, position: &BlockRef) -> Result<BlockRef, Status> {
    view.locate(position.number, |hash| *hash == position.hash).map_err(|error| match error {
        // Behind a load balancer, another node may have been further along.
        PositionError::AboveHead { .. } => {
            Status::unavailable(format!("cannot start at that cursor yet: {error}"))
        }
        error => error.into(),
    })
}

/// A negative start counts back from the head.
pub fn start_of(request: &Request, head: u64) -> u64 {
    let start = request.start_block_num;
    u64::try_from(start).unwrap_or_else(|_| head.saturating_add_signed(start))
}

/// The first number to send, and a position below it.
fn begin(view: &View, request: &Request) -> Result<(u64, Option<BlockRef>), PositionError> {
    let head = view.tip.head().map(|head| &head.id);
    let start = start_of(request, head.map_or(0, |head| head.number));
    // A final stream must not stand on a block that may yet be orphaned.
    let highest = if request.final_blocks_only { view.tip.finalized() } else { head };
    match (view.tip.first(), highest) {
        (Some(first), Some(highest)) if start > first.number() => {
            Ok((start, view.locate_height(highest.number.min(start - 1))?))
        }
        _ => Ok((start, None)),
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
        match step {
            None => Ok(Pulled::CaughtUp),
            Some(Step::New { block, .. }) if block.header.number() > self.stop => Ok(Pulled::End),
            Some(Step::Skip(id)) if id.number >= self.stop => Ok(Pulled::End),
            Some(Step::New { block, finalized, .. }) => {
                self.is_complete = block.header.number() == self.stop;
                // graph-node panics on FINAL, so it is sent only when asked for.
                let is_told = self.final_only || self.tells_finality && finalized;
                let step = if is_told { ForkStep::StepFinal } else { ForkStep::StepNew };
                self.respond(&block, step, finalized && !self.is_complete)
            }
            Some(Step::Undo(block)) if self.final_only => Err(Status::invalid_argument(format!(
                "cursor: block {} was orphaned, and final_blocks_only cannot undo it",
                block.header.id
            ))),
            Some(Step::Undo(block)) => self.respond(&block, ForkStep::StepUndo, false),
            Some(Step::Final(id)) if self.tells_finality => {
                Ok(Pulled::Message(Outgoing::of(&Response {
                    step: ForkStep::StepFinal.into(),
                    metadata: Some(BlockMetadata {
                        num: id.number,
                        id: id.hash.to_string(),
                        ..Default::default()
                    }),
                    ..Default::default()
                })))
            }
            Some(Step::Skip(_) | Step::Final(_) | Step::Pending(_)) => Ok(Pulled::Nothing),
        }
    }

    fn reader(&mut self) -> &mut Reader {
        &mut self.reader
    }
}
