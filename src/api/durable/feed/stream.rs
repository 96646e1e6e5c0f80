//! Serves an application stream as a feed.

use super::{Feed, FeedId, Page, Start, Tail};
use crate::{
    api::ApiError,
    store::{ReadPool, kv::Expiry},
    streams::{ContentType, Offset, Reader},
};

pub struct StreamFeed(pub Reader);

impl Feed for StreamFeed {
    const NEAR: u64 = 1 << 20;

    fn id(&self) -> FeedId {
        FeedId::Stream(self.0.head().record.id.0)
    }

    fn content_type(&self) -> ContentType<'_> {
        self.0.head().content_type()
    }

    fn progress(offset: Offset) -> u64 {
        offset.position()
    }

    fn tail(&mut self) -> Result<Tail, ApiError> {
        let state = self.0.refresh()?;
        Ok(Tail { offset: state.tail_offset(), closed: state.record.closed })
    }

    async fn changed(&mut self) {
        self.0.changed().await;
    }

    async fn locate(&self, start: Start) -> Result<Offset, ApiError> {
        let state = self.0.head();
        match start {
            Start::Beginning => Ok(state.offset(state.record.trim_point)),
            Start::Offset(offset) => Ok(state.offset(state.position(offset)?)),
            Start::LastBytes(bytes) => Ok(state.offset(self.0.start_of_last(bytes).await?)),
            Start::Block(_) => {
                Err(ApiError::bad_request("from_block works only on a chain's streams"))
            }
        }
    }

    async fn load(&self, start: Offset, read_pool: ReadPool) -> Result<Page, ApiError> {
        let state = self.0.head();
        let (body, end) = self.0.read(state.position(start)?, read_pool).await?;
        Ok(Page { body, next: state.offset(end), settled: end < state.tail })
    }

    fn hold_back(&self, next: Offset, bytes: usize) -> Offset {
        self.0.head().offset(next.position() - bytes as u64)
    }

    fn lifetime(&self, now: u64) -> Option<u64> {
        match self.0.head().record.expiry {
            Expiry::Never => None,
            Expiry::Idle(seconds) => Some(seconds),
            Expiry::At(millis) => Some(millis.saturating_sub(now) / 1000),
        }
    }
}
