//! Answers the questions that the protocol has no call for: where an endpoint's blocks start and
//! end, and whether it has orphaned a block. Each answer comes from a short stream.

use std::time::Duration;

use super::client::{Client, Failure, Step};
use crate::{
    block::{BlockRef, Header},
    wire::{cursor::Cursor, firehose::Request},
};

/// How long to wait for the answer to a cursor. A server that lacks the cursor's block may never
/// answer, and the main stream waits meanwhile.
const CURSOR_TIME_LIMIT: Duration = Duration::from_secs(5);

/// What is learned from a stream that starts one block below the endpoint's head.
pub enum Latest {
    /// The number of the head, which another blocklog reports in its metadata.
    Head(u64),
    /// The head or the block before it. On a server with no live source it is the first block
    /// instead, because such a server counts back from 0.
    Block(Header),
}

impl Client {
    /// The lowest block at or above a number, unless the stream ends without one.
    pub async fn block_from(&self, number: u64) -> Result<Option<Header>, Failure> {
        let request = Request { start_block_num: number as i64, ..Default::default() };
        self.open(request, None).await?.next_block().await
    }

    pub async fn first_block(&self) -> Result<Header, Failure> {
        Ok(self.block_from(0).await?.ok_or_else(|| self.ended())?)
    }

    pub async fn latest(&self) -> Result<Latest, Failure> {
        let mut steps =
            self.open(Request { start_block_num: -1, ..Default::default() }, None).await?;
        Ok(match steps.head() {
            Some(head) => Latest::Head(head),
            None => Latest::Block(steps.next_block().await?.ok_or_else(|| self.ended())?),
        })
    }

    /// The endpoint's latest block, if it has a live source and that block is below this number.
    pub async fn latest_below(&self, number: u64) -> Result<Option<Latest>, Failure> {
        if number == 0 {
            return Ok(None);
        }
        let latest = Some(self.latest().await?).filter(|latest| latest.number() < number);
        if let Some(Latest::Block(block)) = &latest
            && block.number() + 1 < number
            && self.first_block().await?.id == block.id
        {
            return Ok(None);
        }
        Ok(latest)
    }

    /// Whether the endpoint sends an undo step to a client whose cursor is at this block. An
    /// endpoint that has never had the block refuses the cursor, or stays silent.
    pub async fn has_orphaned(&self, block: &BlockRef, lib: BlockRef) -> bool {
        let ask = async |cursor| {
            let mut steps = self.open(Request { cursor, ..Default::default() }, None).await?;
            Ok::<_, Failure>(matches!(steps.next().await?, Some(Step::Undo(_))))
        };
        let cursor = Cursor::accepted(block.clone(), Some(lib));
        let answer = async {
            match ask(cursor.encode()).await {
                // An earlier release of blocklog reads only the plain form.
                Err(Failure::Invalid(_)) => ask(cursor.encode_plain()).await,
                answer => answer,
            }
        };
        matches!(tokio::time::timeout(CURSOR_TIME_LIMIT, answer).await, Ok(Ok(true)))
    }
}

impl Latest {
    pub fn number(&self) -> u64 {
        match self {
            Self::Head(number) => *number,
            Self::Block(header) => header.number(),
        }
    }
}
