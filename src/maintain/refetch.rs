//! The work before and after a backfill that replaces blocks which fail their proofs.
//!
//! The writer records each replacement, and that record stays until the archive has the new payloads
//! and the operator has been told. So a job that is killed finishes when it is run again.

use std::ops::Range;

use super::{MaintainError, archiving, verify::audit};
use crate::{
    chain::{Chain, kind::Waiver},
    index,
    ingest::backfill::Refetch,
    progress::Progress,
    ranges::Ranges,
    store::{Batch, Read, StoreError, kv::ReplacedKey},
};

/// Finds the blocks to replace, and copies their segments back from the archive.
pub fn prepare(
    chain: &Chain,
    numbers: &Range<u64>,
    waivers: &[Waiver],
) -> Result<Refetch, MaintainError> {
    if chain.is_replica() {
        return Err(MaintainError::Refused(
            "this store is a replica. Run --refetch on the primary, and start its replicas again in \
             empty folders"
                .to_owned(),
        ));
    }
    let Some(audit) = audit(chain, numbers, waivers, &Progress::new("proofs", true))? else {
        return match chain.state().meta.head() {
            None => Ok(Refetch::default()),
            Some(_) => Err(MaintainError::Refused(format!(
                "--refetch does not apply to chain {}, whose blocks have no proofs",
                chain.name()
            ))),
        };
    };
    let mut numbers = audit.failing();
    let foreign = numbers.shared_with(&chain.state().meta.archive_only);
    if !foreign.is_empty() {
        return Err(MaintainError::Refused(format!(
            "blocks {} fail, but came to this store from the archive. Run --refetch on the node that \
             uploaded them, or leave them out of --range",
            foreign.excerpt()
        )));
    }
    // Damage in the archive is for `verify --repair`.
    numbers.add(&audit.damaged.without(&chain.archived().evicted));
    archiving::make_local(chain, &numbers)?;
    Ok(Refetch { numbers, evidence: audit.evidence, waivers: waivers.to_vec() })
}

/// Says what is left to do if a job did not finish.
pub fn unfinished(chain: &Chain) -> Result<Option<String>, StoreError> {
    let replaced = replaced(chain)?;
    Ok((!replaced.is_empty()).then(|| {
        format!(
            "blocks {} were replaced by a --refetch that did not finish, so the archive and caches may \
             hold the old ones. Run it again",
            replaced.excerpt()
        )
    }))
}

/// Returns the blocks that have been replaced since the last job that finished.
pub fn replaced(chain: &Chain) -> Result<Ranges, StoreError> {
    Ok(chain.store.snapshot().get(&ReplacedKey(chain.key))?.unwrap_or_default())
}

/// Indexes the replaced blocks, and uploads those of their segments that were archived. Returns
/// whether there were any such.
pub fn publish(chain: &Chain, replaced: &Ranges) -> Result<bool, MaintainError> {
    index::index_all(chain)?;
    index::runs::finish(chain, &replaced.widened(chain.segment_of(0).end))?;
    if let Some(archive) = chain.archive.as_ref().filter(|_| !replaced.is_empty()) {
        archiving::forget_derived(archive, replaced)?;
    }
    let was_archived = archiving::upload_again(chain, replaced)?;
    if let Some(archive) = chain.archive.as_ref().filter(|_| was_archived) {
        index::runs::publish(chain, archive)?;
    }
    Ok(was_archived)
}

pub fn finish(chain: &Chain) -> Result<(), StoreError> {
    let mut batch = Batch::default();
    batch.delete(&ReplacedKey(chain.key));
    chain.store.commit(batch)
}
