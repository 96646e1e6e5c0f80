//! Call traces, in geth's form and in Parity's. A block that is stored without its calls is left to an
//! upstream.

use std::{collections::HashSet, sync::Arc};

use alloy_primitives::FixedBytes;
use serde::Deserialize;
use serde_json::Value;

use super::{
    Missing, Stop, View, blocks,
    range::{self, Tally},
    transactions,
};
use crate::{
    api::rpc::{
        error::RpcError,
        log_filter::Blocks,
        params::{self, BlockId, Reader, field},
    },
    archive::Projection,
    kinds::evm::render::{Block, Trace, TracerConfig, object},
    store::Direction,
};

/// The tracers that only an upstream has. Any other is JavaScript, which it would have to run.
const UPSTREAM_TRACERS: [&str; 3] = ["prestateTracer", "flatCallTracer", "4byteTracer"];
/// No index knows all the addresses in traces, so `trace_filter` decodes every block of its range.
const MAX_FILTERED_BLOCKS: u64 = 2000;

fn lacks_calls(view: &View, block: &Block) -> Stop {
    view.lacks(RpcError::server(format_args!(
        "block {} is stored without the calls that this trace needs. They come from an instrumented \
         node, or from --rpc-traces",
        block.number()
    )))
}

fn undecodable(cause: String) -> Stop {
    RpcError::server(format_args!("the block's calls do not decode: {cause}")).into()
}

/// Reads the options of a `debug_trace` method.
fn config(view: &View) -> Result<TracerConfig, Stop> {
    let tracer = view
        .params
        .optional(1, |it| field(it, "tracer", |it| params::text(it).map(str::to_owned)))?;
    let refusal = RpcError::server("only callTracer is answered from the store");
    match tracer.flatten().as_deref() {
        Some("callTracer") => {}
        Some(other) if UPSTREAM_TRACERS.contains(&other) => {
            return Err(view.lacks(refusal.because("the chain has no upstream for others")));
        }
        _ => {
            return Err(refusal
                .because(format_args!("an upstream may have {}", UPSTREAM_TRACERS.join(", ")))
                .into());
        }
    }
    let read = |it: &Value| {
        field(it, "tracerConfig", |it| TracerConfig::deserialize(it).map_err(|it| it.to_string()))
    };
    Ok(view.params.get(1, read)?.unwrap_or_default())
}

pub fn call_trees(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    let config = config(view)?;
    let block = blocks::named(view, by)
        .map_err(|it| it.or_error(|| RpcError::server("block not found")))?;
    if !block.can_trace(config) {
        return Err(lacks_calls(view, &block));
    }
    block.write_call_trees(out, config).map_err(undecodable)
}

pub fn call_tree(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let config = config(view)?;
    let found = transactions::named(view);
    let (block, position) =
        found.map_err(|it| it.or_error(|| RpcError::server("transaction not found")))?;
    if !block.can_trace(config) {
        return Err(lacks_calls(view, &block));
    }
    block.write_call_tree(out, position, config).map_err(undecodable)
}

fn write_flat(
    view: &View,
    block: &Arc<Block>,
    traces: Result<Vec<Trace>, String>,
    out: &mut Vec<u8>,
) -> Result<(), Stop> {
    if !block.has_calls() {
        return Err(lacks_calls(view, block));
    }
    object::list(out, &traces.map_err(undecodable)?, |out, trace| block.write_trace(out, trace));
    Ok(())
}

pub fn of_block(view: &View, by: Reader<BlockId>, out: &mut Vec<u8>) -> Result<(), Stop> {
    let block = blocks::named(view, by)?;
    write_flat(view, &block, block.traces(), out)
}

pub fn of_transaction(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let (block, position) = transactions::named(view)?;
    write_flat(view, &block, block.traces_of(position), out)
}

struct TraceFilter {
    ends: [BlockId; 2],
    /// The senders and the recipients. An empty set matches anything.
    addresses: [HashSet<FixedBytes<20>>; 2],
    /// Whether it is enough for a trace to match one of the two sets.
    is_union: bool,
    after: u64,
    count: u64,
}

impl TraceFilter {
    fn parse(given: &Value) -> Result<Self, String> {
        let set = |name| {
            field(given, name, params::one_or_more).map(|it| it.into_iter().flatten().collect())
        };
        Ok(Self {
            ends: Blocks::ends(given)?,
            addresses: [set("fromAddress")?, set("toAddress")?],
            is_union: given["mode"] == "union",
            after: field(given, "after", params::quantity)?.unwrap_or_default(),
            count: field(given, "count", params::quantity)?.unwrap_or(u64::MAX),
        })
    }

    fn matches(&self, trace: &Trace) -> bool {
        let given = self.addresses.iter().zip(trace.addresses()).filter(|(set, _)| !set.is_empty());
        let mut hits = given
            .map(|(set, own)| FixedBytes::try_from(own).is_ok_and(|it| set.contains(&it)))
            .peekable();
        if self.is_union && hits.peek().is_some() {
            hits.any(|hit| hit)
        } else {
            hits.all(|hit| hit)
        }
    }
}

pub fn filter(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let filter = view.params.get(0, TraceFilter::parse)?;
    let numbers = range::numbers(view, filter.ends[0], filter.ends[1], |_| Missing::Data)?;
    let mut tally = Tally::new(view, &numbers);
    let mut prefetcher = view.chain.prefetcher(Projection::PAYLOAD, numbers.end);
    let wanted = filter.after..filter.after.saturating_add(filter.count);
    let mut matched = 0;
    out.push(b'[');
    let blocks =
        view.snapshot.blocks(numbers.clone(), Direction::Up, MAX_FILTERED_BLOCKS as usize + 1)?;
    for (stored, place) in blocks.iter().zip(0..) {
        let number = stored.header.number();
        if matched >= wanted.end {
            break;
        } else if place == MAX_FILTERED_BLOCKS {
            return Err(tally.refuse_from(number).into());
        }
        view.check_wanted()?;
        prefetcher.reach(number);
        let block = view.decode(stored)?;
        if !block.has_calls() {
            return Err(range::with_ends(lacks_calls(view, &block), numbers));
        }
        let mut count = 0;
        for trace in block.traces().map_err(undecodable)?.iter().filter(|it| filter.matches(it)) {
            if wanted.contains(&matched) {
                block.write_trace(out, trace);
                out.push(b',');
                count += 1;
            }
            matched += 1;
        }
        tally.add(number, count, out.len())?;
    }
    object::close(out, b']');
    Ok(())
}
