//! What can go wrong with a subscription.

use super::guard::UnsafeTarget;
use crate::store::StoreError;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubscriptionError {
    #[error("there is no such subscription")]
    NotFound,
    #[error("a subscription with this id exists, with other settings")]
    Differs,
    #[error("this subscription was made with a key that reaches other streams than this one does")]
    OtherOwner,
    #[error("stream {0} is outside the prefixes of the key that made this subscription")]
    Outside(String),
    #[error(transparent)]
    UnsafeTarget(#[from] UnsafeTarget),
    #[error("the limit is {1} {0}")]
    TooMany(&'static str, usize),
    #[error("this route is for the other type of subscription")]
    WrongType,
    #[error("the bearer token is missing, or is not one of this subscription's")]
    BadToken,
    #[error("that wake is over. Its work may have gone to another worker")]
    Fenced,
    #[error("another worker holds the lease")]
    AlreadyClaimed { holder: String, generation: u64 },
    #[error("no linked stream has anything new")]
    NoPendingWork,
    #[error("cannot acknowledge stream {0}: the offset is past its end")]
    AckPastTail(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}
