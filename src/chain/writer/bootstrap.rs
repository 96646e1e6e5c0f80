//! Bootstraps a replica from the archive. The archived history becomes the lower part of the
//! replica's chain, without being copied.

use super::ChainWriter;
use crate::{
    archive::{Catalog, ContiguousRange},
    chain::WriteError,
    ranges::Ranges,
    store::{
        Batch, Read,
        kv::{ArchivedKey, Canonical, CanonicalKey, Finality, Hole, IndexedKey, Sequence, Span},
    },
};

impl ChainWriter {
    /// Adds the catalog's blocks to the chain as archive-only blocks. An empty chain takes all of
    /// them, and any other takes those below its highest contiguous range. The caller must have
    /// checked that the two are the same history, and must hold
    /// [`Chain::maintenance_lock`](crate::chain::Chain::maintenance_lock).
    pub fn bootstrap(&mut self, catalog: &Catalog) -> Result<(), WriteError> {
        self.guarded(|writer| {
            let (Some(archive), Some(top)) =
                (writer.chain.archive.clone(), catalog.contiguous_ranges.last())
            else {
                return Ok(());
            };
            let key = writer.chain.key;
            let size = catalog.segment_size;
            let before = writer.meta.clone();
            if writer.meta.head().is_none() {
                writer.start_at(catalog, top);
            }
            let Some(final_end) = writer.meta.finalized().map(|block| block.number + 1) else {
                return Ok(());
            };
            writer.leave_to_archive(catalog);
            let mut sealed = catalog.whole.shared_with(&writer.meta.archive_only.widened(size));
            sealed.remove(final_end / size * size..u64::MAX);
            writer.meta.extent.sealed.add(&sealed);
            if writer.meta == before {
                return Ok(());
            }

            let mut indexed = writer.txn.get(&IndexedKey(key))?.unwrap_or_default();
            indexed.add(&sealed);
            writer.txn.put(&IndexedKey(key), &indexed);
            let mut archived = (*archive.record()).clone();
            archived.evicted.add(&writer.meta.archive_only);
            writer.txn.put(&ArchivedKey(key), &archived);
            archive.set_record(archived);
            writer.write(Batch::default())?;
            Ok(writer.chain.set_trusted_block()?)
        })
    }

    /// Starts an empty chain with the catalog's highest contiguous range. The head's header is
    /// stored locally, because the next block must link to it.
    fn start_at(&mut self, catalog: &Catalog, top: &ContiguousRange) {
        let block = top.last.clone();
        let head = top.last.header.clone();
        self.record.payload_type.clone_from(&catalog.payload_type);
        self.record.chain_id = catalog.chain_id.or(self.record.chain_id);
        self.record.simulated = catalog.simulated;
        self.txn.put(
            &CanonicalKey(self.chain.key, head.number()),
            &Canonical { block, announced: None },
        );
        self.meta.finality = Finality { lib: head.number(), block: Some(head.id.clone()) };
        self.meta.extent.span = Some(Span { first: top.first.clone(), head });
        self.meta.archive_only.insert(top.numbers());
        // The journal starts at 1, because the offset of sequence 0 is the same on every node, and
        // each takes it for the start of its own journal.
        self.meta.coverage.journal_start = Sequence(1);
        self.meta.extent.journal_end = Sequence(1);
    }

    /// Marks the catalog's blocks below the chain's highest contiguous range as archive-only, and
    /// takes the first block and the holes from the catalog.
    fn leave_to_archive(&mut self, catalog: &Catalog) {
        let local_start = self.meta.contiguous_ranges().last().map_or(0, |top| top.start);
        let lower: Vec<_> = catalog
            .contiguous_ranges
            .iter()
            .filter(|it| it.numbers().start < local_start)
            .collect();
        let (Some(lowest), Some(base_parent)) =
            (lower.first(), self.meta.base_parents().last().cloned())
        else {
            return;
        };
        let above =
            lower.iter().skip(1).map(|range| range.first.parent.clone()).chain([base_parent]);
        let holes = lower
            .iter()
            .zip(above)
            .map(|(below, missing)| Hole { below: below.last.header.id.clone(), missing });
        self.meta.coverage.holes = holes.filter(|hole| !hole.numbers().is_empty()).collect();
        self.meta.archive_only.add(
            &catalog.covered().shared_with(&Ranges::from_iter(std::iter::once(0..local_start))),
        );
        if let Some(span) = &mut self.meta.extent.span {
            span.first = lowest.first.clone();
        }
    }
}
