//! Tests of the block log. They compare it with a model, and walk through the cases that matter
//! most.

mod model;
mod property;
mod stories;

use std::sync::Arc;

use tempfile::TempDir;

use super::*;
use crate::{
    block::Header,
    store::{
        Store,
        kv::{Sequence, StepKind},
    },
};

const SEGMENT_SIZE: u64 = 4;

/// One chain in a store of its own.
struct Log {
    writer: ChainWriter,
    chain: Arc<Chain>,
    chains: Chains,
    finality_depth: Option<u64>,
    folder: TempDir,
}

fn settings(name: &str) -> ChainSettings {
    ChainSettings { name: name.parse().unwrap(), chain_id: None, segment_size: Some(SEGMENT_SIZE) }
}

fn payload_of(header: &Header) -> Vec<u8> {
    header.id.to_string().repeat(header.number() as usize % 5).into_bytes()
}

fn push(writer: &mut ChainWriter, header: &Header) -> Result<Outcome, WriteError> {
    let payload = Compressor::new().unwrap().compress(&payload_of(header)).unwrap();
    writer.push(header.clone(), Some(payload), Trust::Offered)
}

impl Log {
    fn new(finality_depth: Option<u64>) -> Self {
        Self::open(tempfile::tempdir().unwrap(), finality_depth)
    }

    fn open(folder: TempDir, finality_depth: Option<u64>) -> Self {
        let mut chains =
            Chains::load(Arc::new(Store::open(folder.path()).unwrap()), kind::Kinds(&[])).unwrap();
        let chain = chains.ensure(&settings("test")).unwrap();
        let writer = ChainWriter::open(chain.clone(), finality_depth).unwrap();
        Self { writer, chain, chains, finality_depth, folder }
    }

    /// Loses whatever was not committed, as a crash would.
    fn restart(self) -> Self {
        let Self { writer, chain, chains, finality_depth, folder } = self;
        drop((writer, chain, chains));
        Self::open(folder, finality_depth)
    }

    fn add(&mut self, headers: impl IntoIterator<Item = Header>) {
        for header in headers {
            push(&mut self.writer, &header).unwrap();
        }
        self.writer.commit().unwrap();
    }

    fn meta(&self) -> ChainMeta {
        self.chain.state().meta.clone()
    }

    fn journal(&self) -> Vec<(StepKind, String)> {
        let snapshot = self.chain.snapshot().unwrap();
        let entries = snapshot.journal(Sequence(0)..snapshot.meta.extent.journal_end).unwrap();
        entries.into_iter().map(|entry| (entry.kind, entry.header.id.hash.to_string())).collect()
    }
}
