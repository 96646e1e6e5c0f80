//! Handles an upstream whose chain does not pass through the stored head. That is a reorg, a node
//! that is only behind, or a node that is wrong.

use std::time::{Duration, Instant};

use super::{
    follow::{Active, Follower},
    node::Node,
};
use crate::{
    block::BlockRef,
    chain::WriteError,
    ingest::{Event, IngestError},
};

/// A node that is behind looks just like one that has rolled back. A rollback is believed only once
/// every poll has shown it for this long, and for `BEHIND_POLLS` polls.
const BEHIND_TIME: Duration = Duration::from_secs(3);
const BEHIND_POLLS: u32 = 4;

/// Since when, and for how many polls in a row, the active upstream has seemed to be behind.
pub struct Behind {
    since: Instant,
    polls: u32,
}

impl Follower<'_> {
    /// Follows a reorg, or waits if the upstream may only be behind.
    pub async fn reconcile(
        &mut self,
        active: &Active<'_>,
        head: &BlockRef,
        is_fresh: bool,
    ) -> Result<(), IngestError> {
        let Active { index, node, latest, .. } = active;
        let is_lower = latest.number < head.number;
        let chain = &self.pool.chain;
        if is_lower
            && !self.failover.may_go_back(*index, head, chain.snapshot()?.is_canonical(latest)?)
        {
            self.behind = None;
            self.pool.suspend(
                node,
                &node.failure(format_args!("it is behind, at block {}", latest.number)),
            );
            return Ok(());
        }
        if !is_fresh && self.behind.is_some() || node.identify().await? != active.chain_id {
            return Ok(());
        }
        let state = chain.state();
        let final_number = state.meta.finalized().map(|block| block.number);
        let lowest =
            state.meta.contiguous_ranges().last().map_or(0, |top| top.start.saturating_sub(1));
        let ancestor = self.ancestor(node, lowest, head.number.min(latest.number)).await?;
        let behind = self.behind.take();
        if ancestor.as_ref() == Some(head) {
            return Ok(());
        }
        let is_below_finality =
            ancestor.as_ref().is_none_or(|block| Some(block.number) < final_number);
        let is_behind =
            is_lower || latest.number == head.number && chain.snapshot()?.block(latest)?.is_some();
        let Behind { since, polls } = behind.unwrap_or(Behind { since: Instant::now(), polls: 0 });
        self.behind = Some(Behind { since, polls: polls + 1 });
        if (is_below_finality || is_behind)
            && (since.elapsed() < BEHIND_TIME || polls < BEHIND_POLLS)
        {
            return Ok(());
        }

        // These errors avoid `Node::failure`, whose limit on length might cut a command short.
        let origin = node.endpoint().origin();
        let is_prefix = ancestor.as_ref() == Some(latest) || latest.number < lowest;
        if is_prefix && (is_below_finality || !chain.snapshot()?.is_canonical(latest)?) {
            // A node that is syncing from genesis must not lead anyone to remove the chain.
            let remedy = match state.meta.first().is_some_and(|it| it.number() <= latest.number) {
                true => format!("stop blocklog and run: {}", state.rewind_command(latest.number)),
                false => "follow it under another --chain or --data-dir".to_owned(),
            };
            let cause = format!(
                "the node is at block {}, below what is stored as final or first. If it has gone \
                 back for good, {remedy}",
                latest.number,
            );
            return Err(IngestError::Remote(origin, cause));
        }
        // One upstream must not stop a source that has others.
        if is_below_finality && !self.failover.note_contradiction(*index) {
            let remedy = state.rewind_command(ancestor.map_or(0, |block| block.number));
            let cause = format!(
                "its chain leaves out blocks that are stored as final or first. If it is right, \
                 stop blocklog and run: {remedy}"
            );
            return Err(IngestError::Remote(origin, cause));
        }
        self.behind = None;
        match ancestor {
            Some(ancestor) if is_prefix => self.push(node, Event::Head(ancestor)),
            // If finality forbids it, the writer says so.
            Some(ancestor) => {
                self.catch_up(active, ancestor.number + 1, Some(&ancestor)).await.map(drop)
            }
            None => Err(IngestError::Chain(origin, WriteError::Foreign(latest.clone()))),
        }
    }

    /// Finds the highest block within these heights that both our chain and the node's have. It
    /// looks back in doubling steps, and then bisects.
    async fn ancestor(
        &self,
        node: &Node,
        lowest: u64,
        highest: u64,
    ) -> Result<Option<BlockRef>, IngestError> {
        let mut found = None;
        let mut open = lowest..highest + 1;
        let mut stride = 1;
        while !open.is_empty() {
            let number = match found {
                None => open.end.saturating_sub(stride).max(open.start),
                Some(_) => open.start.midpoint(open.end - 1),
            };
            let theirs = node.at_or_below(number).await?;
            if self.pool.chain.snapshot()?.is_on_chain(&theirs)? {
                found = Some(theirs);
                open.start = number + 1;
            } else {
                open.end = number;
                stride *= 2;
            }
        }
        Ok(found)
    }
}
