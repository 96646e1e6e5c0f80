//! What is on disk: a file for each kind of key, with its value.
//!
//! These encodings are the format that `schema/store.md` describes, and `tests` pins their bytes.
//! A released one changes only with a new format version and a migration.

mod archived;
mod canonical;
mod chains;
mod compacted;
mod coverage;
mod credentials;
mod derived;
mod events;
mod extent;
mod finality;
mod format;
mod journal;
mod outbox;
mod payloads;
mod producers;
mod proofs;
mod protocols;
mod records;
mod runs;
mod secrets;
mod segments;
mod side_blocks;
mod streams;
mod subscriptions;
#[cfg(test)]
mod tests;
mod timelines;
mod views;

pub use self::{
    archived::{ArchiveKey, ArchiveOnlyKey, Archived, ArchivedKey, ForeignKey},
    canonical::{Canonical, CanonicalKey},
    chains::{ChainKey, ChainRecord, ChainRecordKey, Partials},
    compacted::{CompactedKey, DictionaryKey},
    coverage::{Coverage, CoverageKey, Hole},
    credentials::{ApiKey, ApiKeyKey, KeyLimits, KeyLimitsKey, Operation, Scope, TokenSecretKey},
    derived::{IndexedKey, RowsKey, SegmentIndex, SegmentIndexKey, ShardKey},
    events::{Event, EventKey, EventKind},
    extent::{Extent, ExtentKey, Span},
    finality::{Finality, FinalityKey},
    format::FormatKey,
    journal::{JournalEntry, JournalKey, Sequence, StepKind},
    outbox::{OutboxEntry, OutboxKey, Revision, TakeoverKey},
    payloads::{PayloadInfo, PayloadKey, StoredBlock},
    producers::ProducerKey,
    proofs::{Evidence, Proofs, ProofsKey, ReplacedKey, UnprovenKey},
    protocols::{
        ActivityKey, Change, HistoryKey, Market, NameKey, Named, Proof, Protocol, ProtocolKey,
        Sizes, TokenFacts, TokenKey, Volume,
    },
    records::{Fragment, FragmentKey, MAX_FRAGMENT},
    runs::{Run, RunIndex, RunShardKey, Runs, RunsKey},
    secrets::{Secrets, SecretsKey, random_secret},
    segments::{Segment, SegmentKey},
    side_blocks::{Gap, GapKey, SideBlock, SideBlockKey, Standing, WaitingKey},
    streams::{
        Ancestor, Expiry, ExpiryCheck, ExpiryCheckKey, LastStreamKey, Origin, ProducerMark,
        StreamId, StreamKey, StreamRecord,
    },
    subscriptions::{
        Delivery, DeliveryKey, LinkKey, LinkRecord, OwnerKey, SubscriptionConfig, SubscriptionKey,
        SubscriptionRecord, Target, Wake,
    },
    timelines::{JournalTimelinesKey, StreamTimelinesKey, Timelines},
    views::{
        Account, Copied, CopiedKey, Families, FamiliesKey, Interest, InterestKey, PriorValue,
        Reason, ReplayEnd, ReplayEndKey, Sketch, Summary, SummaryKey, TriageKey, Triaged, Undo,
        UndoKey, UniverseKey, ViewHead, ViewHeadKey, ViewSetup, ViewSetupKey, ViewsBound,
    },
};
