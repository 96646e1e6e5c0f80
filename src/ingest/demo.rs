//! The simulator as a live source: a little history at once, and then a block a second.

use std::time::Duration;

use super::{Event, IngestError, Origin, pipeline::Feed, stop::Stop};
use crate::{
    block::MAX_NUMBER,
    chain::{Chain, Trust},
    clock::Clock,
    kinds::evm,
    simulate,
};

/// How many blocks are made at once at the start, so that a new user sees forks and finalized
/// blocks right away.
const HISTORY: u64 = 64;
const BLOCK_TIME: Duration = Duration::from_secs(1);

pub(super) fn run(chain: &Chain, feed: &mut Feed, stop: &Stop) -> Result<(), IngestError> {
    let declare = Event::Declare { payload_type: evm::PAYLOAD_TYPE.to_owned(), simulated: true };
    feed.push(Origin::default(), declare)?;

    let head = chain.state().meta.head().map_or(0, |head| head.number());
    let mut highest = head.max(HISTORY);
    for slot in simulate::slots(simulate::DEFAULT_SEED, head, MAX_NUMBER - HISTORY) {
        if slot.number > highest {
            highest = slot.number;
            if stop.wait(BLOCK_TIME) {
                break;
            }
        }
        let now = Clock::system().now() / 1000;
        let (header, payload) =
            slot.build(simulate::Profile::Demo, now.saturating_sub(highest - slot.number));
        feed.push(Origin::default(), Event::Block(header, payload, Trust::Offered))?;
    }
    Ok(())
}
