//! Replaces the payload of a canonical block with another that has the same hash.
//!
//! This is the one way in which final data changes, and it is only for a payload that is proven
//! wrong. All that was derived from the old payload is dropped in the same batch.

use super::{ChainWriter, Outcome};
use crate::{
    block::Header,
    chain::Compressed,
    store::{
        Batch, Read, StoreError,
        kv::{Canonical, CanonicalKey, ReplacedKey, RowsKey, ViewSetup, ViewSetupKey},
    },
};

impl ChainWriter {
    pub(super) fn replace(
        &mut self,
        mut canonical: Canonical,
        offered: &Header,
        payload: Compressed,
    ) -> Result<Outcome, StoreError> {
        let key = self.chain.key;
        let id = &offered.id;
        let numbers = id.number..id.number + 1;
        canonical.block.payload = payload.info;
        canonical.block.header.timestamp_nanos = offered.timestamp_nanos;
        let ends =
            self.meta.extent.span.iter_mut().flat_map(|span| [&mut span.first, &mut span.head]);
        ends.filter(|end| end.id == *id)
            .for_each(|end| end.timestamp_nanos = offered.timestamp_nanos);
        self.txn.put(&CanonicalKey(key, id.number), &canonical);
        for column in self.chain.row_columns() {
            self.txn.delete(&RowsKey(key, column, id.clone()));
        }
        self.put_payload(id, &payload);

        let mut replaced = self.txn.get(&ReplacedKey(key))?.unwrap_or_default();
        replaced.insert(numbers.clone());
        self.txn.put(&ReplacedKey(key), &replaced);
        self.uncover(&numbers)?;
        // Views with another fingerprint are built again.
        if let Some(setup) = self.txn.get(&ViewSetupKey(key))?.filter(|it| it.start <= id.number) {
            self.txn.put(&ViewSetupKey(key), &ViewSetup { fingerprint: 0, ..setup });
        }
        self.set_mark(id, false)?;
        let is_sealed = self.meta.extent.sealed.contains(id.number);
        let mut deletions = Batch::default();
        self.unseal(numbers, &mut deletions)?;
        if is_sealed {
            self.write(deletions)?;
        }
        Ok(Outcome::Stored)
    }
}
