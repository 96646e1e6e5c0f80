//! The one place where the errors of streams become HTTP statuses and codes.

use axum::http::{HeaderValue, StatusCode, header::WWW_AUTHENTICATE};

use super::headers::{self, CLOSED, EXPECTED_SEQ, NEXT_OFFSET, PRODUCER_EPOCH, RECEIVED_SEQ, TRUE};
use crate::{
    api::ApiError,
    streams::{
        AccessError, AppendError, CreateError, DeleteError, InvalidPath, PreconditionFailed,
        ReadError, subscriptions::SubscriptionError,
    },
};

const BAD: StatusCode = StatusCode::BAD_REQUEST;
const CONFLICT: StatusCode = StatusCode::CONFLICT;
/// It is not a 507, which clients would retry for ever.
const OVER_QUOTA: (StatusCode, &str) = (StatusCode::PAYLOAD_TOO_LARGE, "QUOTA_EXCEEDED");

impl From<InvalidPath> for ApiError {
    fn from(error: InvalidPath) -> Self {
        let status =
            if matches!(error, InvalidPath::TooLong(_)) { StatusCode::URI_TOO_LONG } else { BAD };
        Self::new(status, "INVALID_PATH", error.to_string())
    }
}

impl From<AccessError> for ApiError {
    fn from(error: AccessError) -> Self {
        match error {
            AccessError::NotFound => Self::not_found(error.to_string()),
            AccessError::Deleted => {
                Self::new(StatusCode::GONE, "STREAM_DELETED", error.to_string())
            }
            AccessError::Store(error) => error.into(),
        }
    }
}

impl From<PreconditionFailed> for ApiError {
    fn from(failed: PreconditionFailed) -> Self {
        let status = StatusCode::PRECONDITION_FAILED;
        let error = Self::new(status, "PRECONDITION_FAILED", failed.to_string());
        failed
            .0
            .into_iter()
            .fold(error, |error, tail| error.header(NEXT_OFFSET, headers::offset(tail)))
    }
}

impl From<DeleteError> for ApiError {
    fn from(error: DeleteError) -> Self {
        match error {
            DeleteError::Access(error) => error.into(),
            DeleteError::Precondition(failed) => failed.into(),
        }
    }
}

impl From<ReadError> for ApiError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Access(error) => error.into(),
            ReadError::Dropped(_) => Self::new(StatusCode::GONE, "OFFSET_GONE", error.to_string()),
            ReadError::Foreign | ReadError::PastTail(_) | ReadError::InsideMessage => {
                Self::new(BAD, "INVALID_OFFSET", error.to_string())
            }
        }
    }
}

impl From<CreateError> for ApiError {
    fn from(error: CreateError) -> Self {
        let (status, code) = match error {
            CreateError::Store(error) => return error.into(),
            CreateError::Precondition(failed) => return failed.into(),
            CreateError::Differs(_) => (CONFLICT, "STREAM_EXISTS"),
            CreateError::PathHeld | CreateError::SourceDeleted => (CONFLICT, "STREAM_DELETED"),
            CreateError::SourceNotFound => (StatusCode::NOT_FOUND, "NOT_FOUND"),
            CreateError::SourceContentType(_) => (CONFLICT, "CONTENT_TYPE_MISMATCH"),
            CreateError::ForkOffset(ReadError::Dropped(_)) => (StatusCode::GONE, "OFFSET_GONE"),
            CreateError::ForkOffset(_) | CreateError::SubOffset => (BAD, "INVALID_OFFSET"),
            CreateError::TooDeep(_) => (BAD, "LIMIT_EXCEEDED"),
            CreateError::Quota(_) => OVER_QUOTA,
            CreateError::Json(_) => (BAD, "INVALID_JSON"),
        };
        Self::new(status, code, error.to_string())
    }
}

impl From<AppendError> for ApiError {
    fn from(error: AppendError) -> Self {
        let message = error.to_string();
        let new = |status, code| Self::new(status, code, message);
        match error {
            AppendError::Access(error) => error.into(),
            AppendError::Precondition(failed) => failed.into(),
            AppendError::Closed { tail } => new(CONFLICT, "STREAM_CLOSED")
                .header(CLOSED, TRUE)
                .header(NEXT_OFFSET, headers::offset(tail)),
            AppendError::ContentType(_) => new(CONFLICT, "CONTENT_TYPE_MISMATCH"),
            AppendError::SeqRegressed => new(CONFLICT, "SEQ_CONFLICT"),
            AppendError::StaleEpoch { current } => {
                new(StatusCode::FORBIDDEN, "STALE_EPOCH").header(PRODUCER_EPOCH, current.into())
            }
            AppendError::SequenceGap { expected, received } => new(CONFLICT, "SEQUENCE_GAP")
                .header(EXPECTED_SEQ, expected.into())
                .header(RECEIVED_SEQ, received.into()),
            AppendError::Quota(_) => new(OVER_QUOTA.0, OVER_QUOTA.1),
            AppendError::Json(_) => new(BAD, "INVALID_JSON"),
            // Clients retry a 429 for ever, and read a 403 or 409 as being about their sequence.
            AppendError::TooManyProducers(_) => new(BAD, "LIMIT_EXCEEDED"),
            AppendError::NoContentType
            | AppendError::Empty
            | AppendError::EmptyArray
            | AppendError::EpochStart => new(BAD, "BAD_REQUEST"),
        }
    }
}

impl From<SubscriptionError> for ApiError {
    fn from(error: SubscriptionError) -> Self {
        let message = error.to_string();
        let new = |status, code| Self::new(status, code, message);
        match error {
            SubscriptionError::Store(error) => error.into(),
            SubscriptionError::NotFound => new(StatusCode::NOT_FOUND, "SUBSCRIPTION_NOT_FOUND"),
            SubscriptionError::Differs => new(CONFLICT, "SUBSCRIPTION_ALREADY_EXISTS"),
            SubscriptionError::OtherOwner | SubscriptionError::Outside(_) => {
                new(StatusCode::FORBIDDEN, "FORBIDDEN")
            }
            SubscriptionError::UnsafeTarget(_) => new(BAD, "WEBHOOK_URL_REJECTED"),
            SubscriptionError::TooMany(..) => new(BAD, "LIMIT_EXCEEDED"),
            SubscriptionError::WrongType => new(BAD, "BAD_REQUEST"),
            SubscriptionError::AckPastTail(_) => new(BAD, "INVALID_OFFSET"),
            SubscriptionError::BadToken => new(StatusCode::UNAUTHORIZED, "TOKEN_INVALID")
                .header(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            SubscriptionError::Fenced => new(CONFLICT, "FENCED"),
            SubscriptionError::NoPendingWork => new(CONFLICT, "NO_PENDING_WORK"),
            SubscriptionError::AlreadyClaimed { holder, generation } => {
                new(CONFLICT, "ALREADY_CLAIMED")
                    .detail("current_holder", holder.into())
                    .detail("generation", generation.into())
            }
        }
    }
}
