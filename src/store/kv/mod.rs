//! What is on disk: a file for each kind of key, with its value.
//!
//! These encodings are the format that `schema/store.md` describes, and `tests` pins their bytes.
//! A released one changes only with a new format version and a migration.

mod breaks;
mod canonical;
mod chains;
mod compacted;
mod derived;
mod extent;
mod finality;
mod forks;
mod format;
mod journal;
mod payloads;
mod producers;
mod records;
mod secrets;
mod segments;
mod streams;
mod subscriptions;
#[cfg(test)]
mod tests;

pub use self::{
    breaks::{Breaks, BreaksKey, Hole},
    canonical::{Canonical, CanonicalKey},
    chains::{ChainKey, ChainRecord, ChainRecordKey, Partials},
    compacted::{CompactedKey, DictionaryKey},
    derived::{IndexedKey, RowsKey, SegmentIndex, SegmentIndexKey, ShardKey},
    extent::{Extent, ExtentKey, Span},
    finality::{Finality, FinalityKey},
    forks::{Fork, ForkKey, Gap, GapKey, Standing, WaitingKey},
    format::FormatKey,
    journal::{JournalEntry, JournalKey, Sequence, StepKind},
    payloads::{PayloadInfo, PayloadKey, StoredBlock},
    producers::ProducerKey,
    records::{MAX_PIECE, Piece, PieceKey},
    secrets::{Secrets, SecretsKey},
    segments::{Segment, SegmentKey},
    streams::{
        Expiry, LastStreamKey, Origin, ProducerMark, Review, ReviewKey, StreamId, StreamKey,
        StreamRecord,
    },
    subscriptions::{
        Delivery, DeliveryKey, LinkKey, LinkRecord, SubscriptionConfig, SubscriptionKey,
        SubscriptionRecord, Target, Wake,
    },
};
