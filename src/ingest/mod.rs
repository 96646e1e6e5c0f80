//! Takes blocks in. Each source turns its input into [`Event`]s, and one pipeline compresses them
//! on all cores and commits them in their original order.

pub mod backfill;
mod child;
mod commit;
mod demo;
mod event;
pub mod fire;
mod input;
mod pipeline;
mod source;
mod status;

use self::event::{Event, Origin};
pub use self::{
    event::IngestError,
    source::{Source, SourceKind, SourceOptions},
    status::{SourceState, SourceStatus},
};
