//! Answers calls from the store. Each runs on a thread that may block, within one snapshot.
//!
//! A call starts on the pool for live readers, because most are small. One that turns out to need the
//! archive or a long range starts again on the pool for that, so that it holds up no other.

pub mod blocks;
pub mod identity;
pub mod logs;
mod range;
pub mod traces;
pub mod transactions;
mod view;

use std::{ops::Range, sync::Arc};

use alloy_primitives::B256;
use tokio_util::sync::CancellationToken;

pub use self::view::{BlockCache, View};
use super::{error::RpcError, params::Params, session::Session};
use crate::{
    chain::kind::RowsError,
    store::{ReadPool, StoreError},
};

/// Appends a call's result.
pub type Method = fn(&View, &mut Vec<u8>) -> Result<(), Stop>;

/// Why a method has no result.
pub enum Stop {
    /// The result is `null`, as for a block above the head.
    Null,
    Error(RpcError),
    Lack(Box<Lack>),
    /// The call must be made again on this pool.
    Move(ReadPool),
}

/// The store cannot answer, but an upstream may.
pub struct Lack {
    /// What to ask the upstream.
    pub params: Params,
    /// The answer if there is no upstream. `None` stands for `null`.
    pub otherwise: Option<RpcError>,
    pub missing: Missing,
}

pub enum Missing {
    /// Something that is known to exist.
    Data,
    /// Some of the blocks in a range of logs.
    Logs(Range<u64>),
    /// A hash, which may be nowhere at all. `found_by` is the method that tells its block.
    Hash { hash: B256, found_by: &'static str },
}

impl Stop {
    /// Makes it an error if the answer would be `null`.
    fn or_error(self, error: impl FnOnce() -> RpcError) -> Self {
        match self {
            Self::Null => Self::Error(error()),
            Self::Lack(mut lack) => {
                lack.otherwise.get_or_insert_with(error);
                Self::Lack(lack)
            }
            other => other,
        }
    }
}

impl From<RpcError> for Stop {
    fn from(error: RpcError) -> Self {
        Self::Error(error)
    }
}

impl From<StoreError> for Stop {
    fn from(error: StoreError) -> Self {
        Self::Error(error.into())
    }
}

impl From<RowsError> for Stop {
    fn from(error: RowsError) -> Self {
        Self::Error(error.into())
    }
}

/// Appends a method's result, or else returns what the store lacks.
pub async fn run(
    session: &Arc<Session>,
    method: Method,
    params: Params,
    out: &mut Vec<u8>,
) -> Result<Option<Lack>, RpcError> {
    let params = Arc::new(params);
    let abandoned = CancellationToken::new();
    let _guard = abandoned.drop_guard_ref();
    let mut pool = ReadPool::Live;
    loop {
        let _permit = match pool {
            ReadPool::Live => None,
            _ => Some(session.rpc.context.send_budget.permit(pool).await),
        };
        let (session, params, abandoned) = (session.clone(), params.clone(), abandoned.clone());
        let mut text = out.clone();
        let read = pool.run(move || {
            let view = View::new(&session, &params, pool, &abandoned)?;
            method(&view, &mut text).map(|()| text)
        });
        match read.await {
            Ok(text) => *out = text,
            Err(Stop::Null) => out.extend_from_slice(b"null"),
            Err(Stop::Error(error)) => return Err(error),
            Err(Stop::Lack(lack)) => return Ok(Some(*lack)),
            Err(Stop::Move(other)) => {
                pool = other;
                continue;
            }
        }
        return Ok(None);
    }
}
