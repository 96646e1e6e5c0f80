//! Takes blocks in. Each source turns its input into [`Event`]s, and one pipeline compresses them
//! on all cores and commits them in their original order.

pub mod backfill;
mod child;
mod commit;
pub mod dbin;
mod demo;
mod endpoint;
mod era;
mod event;
pub mod fire;
mod firehose;
pub mod input;
mod judge;
mod pipeline;
mod queue;
mod refetch;
mod remote;
pub mod rpc;
mod source;
mod status;
mod stop;

pub use self::{
    endpoint::Endpoint,
    event::{Event, IngestError, Origin, Sink},
    remote::{Credentials, RemoteOptions},
    source::{Source, SourceKind, SourceOptions},
    status::{SourceState, SourceStatus},
};
