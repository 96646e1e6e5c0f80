//! Drives the `firehose-tracer` crate as a node with flash blocks would, printing to stdout.

use alloy_primitives::B256;
use firehose_tracer::{
    Tracer,
    config::{ChainConfig, Config},
    types::{BlockData, BlockEvent, FinalizedBlockRef, FlashBlockData},
};

enum Kind {
    Whole,
    Preview(u64),
    Sealed(u64),
}

fn hash(number: u64, preview: u64) -> B256 {
    B256::left_padding_from(&(preview << 32 | number).to_be_bytes())
}

fn emit(tracer: &mut Tracer, number: u64, kind: Kind) {
    let index = match kind {
        Kind::Whole => None,
        Kind::Preview(index) | Kind::Sealed(index) => Some(index),
    };
    tracer.on_block_start(BlockEvent {
        block: BlockData {
            number,
            hash: hash(number, index.unwrap_or(0)),
            parent_hash: hash(number - 1, 0),
            time: 1_700_000_000 + 2 * number,
            gas_limit: 30_000_000,
            ..BlockData::default()
        },
        finalized: Some(FinalizedBlockRef::minimal(number - 2)),
        flash_block: index.map(|idx| FlashBlockData { idx, is_final: false }),
    });
    match kind {
        Kind::Whole => {}
        Kind::Preview(_) => tracer.snapshot_flash_block_for_next_iteration(),
        Kind::Sealed(_) => tracer.set_final_flash_block(hash(number, 0), B256::ZERO),
    }
    tracer.on_block_end(None);
}

fn main() {
    let mut tracer = Tracer::new(Config::new());
    tracer.on_blockchain_init("reth", "1.9.0 (test build)", ChainConfig::new(8453));
    for (number, kind) in [
        (100, Kind::Whole),
        (101, Kind::Preview(1)),
        (101, Kind::Preview(3)),
        (101, Kind::Sealed(4)),
        (102, Kind::Preview(1)),
        // A block comes again at index 0 after its child's previews, and 102 is never sealed.
        (101, Kind::Whole),
        (102, Kind::Preview(2)),
        (102, Kind::Whole),
        (103, Kind::Whole),
    ] {
        emit(&mut tracer, number, kind);
    }
    tracer.on_close();
}
