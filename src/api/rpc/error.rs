//! JSON-RPC errors. Clients decide what to do by their exact words, so those are geth's wherever it
//! has any.

use std::fmt::Display;

use bytes::Bytes;

use crate::{
    api::ApiError,
    block::BlockRef,
    chain::kind::RowsError,
    kinds::evm::render::object,
    store::{StoreError, Transient},
    text::excerpt,
};

#[derive(Debug, Clone)]
pub struct RpcError {
    pub code: i64,
    pub message: String,
    /// Valid JSON, such as a revert's return data.
    pub data: Option<Bytes>,
}

impl RpcError {
    /// The code with which providers say to slow down. Clients take geth's -32005 for a range that is
    /// too large.
    pub const BUSY: i64 = 429;
    pub const NO_METHOD: i64 = -32601;
    pub const TOO_MANY: i64 = -32005;

    pub fn new(code: i64, message: impl Display) -> Self {
        Self { code, message: message.to_string(), data: None }
    }

    pub fn invalid_request(cause: impl Display) -> Self {
        Self::new(-32600, cause)
    }

    pub fn invalid_params(cause: impl Display) -> Self {
        Self::new(-32602, cause)
    }

    /// A failure that another attempt will not mend.
    pub fn server(cause: impl Display) -> Self {
        Self::new(-32000, cause)
    }

    /// A failure that may pass. Clients try again after this code.
    pub fn internal(cause: impl Display) -> Self {
        Self::new(-32603, cause)
    }

    pub fn no_method(method: &str) -> Self {
        let is_plain = method.len() <= 64 && method.bytes().all(|it| it.is_ascii_graphic());
        let name = if is_plain { method.to_owned() } else { excerpt(method) };
        Self::new(
            Self::NO_METHOD,
            format_args!("the method {name} does not exist/is not available"),
        )
    }

    /// History that the store lacks. The message must stay as it is, so the cause is in `data`.
    pub fn pruned(cause: impl Display) -> Self {
        let mut data = Vec::new();
        object::text(&mut data, &cause.to_string());
        Self { data: Some(data.into()), ..Self::new(4444, "pruned history unavailable") }
    }

    pub fn undecodable(block: &BlockRef, cause: impl Display) -> Self {
        Self::server(format_args!("the payload of block {block} does not decode: {cause}"))
    }

    /// The one error from which clients shrink their range. `count` results fit, up to block `last`.
    pub fn too_many_results(count: usize, first: u64, last: u64) -> Self {
        let message = format!(
            "query returned more than {count} results. Try with this block range [{first:#x}, {last:#x}]."
        );
        let data = format!(r#"{{"from":"{first:#x}","to":"{last:#x}","limit":{count}}}"#);
        Self { data: Some(data.into()), ..Self::new(Self::TOO_MANY, message) }
    }

    /// Adds to the message why it is so.
    pub fn because(self, cause: impl Display) -> Self {
        Self { message: format!("{}: {cause}", self.message), ..self }
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        out.extend(format!(r#"{{"code":{},"message":"#, self.code).bytes());
        object::text(out, &self.message);
        if let Some(data) = &self.data {
            out.extend_from_slice(br#","data":"#);
            out.extend_from_slice(data);
        }
        out.push(b'}');
    }
}

impl From<StoreError> for RpcError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Absent(_) => Self::pruned(error),
            StoreError::Transient(Transient::Archive { .. }) => Self::internal(error),
            _ => {
                tracing::error!("a request failed: {error}");
                Self::internal(error)
            }
        }
    }
}

impl From<RowsError> for RpcError {
    fn from(error: RowsError) -> Self {
        match error {
            RowsError::Store(error) => error.into(),
            RowsError::Undecodable { block, cause } => Self::undecodable(&block, cause),
            _ => Self::server(error),
        }
    }
}

/// Converts the refusal of a rate limit.
impl From<ApiError> for RpcError {
    fn from(error: ApiError) -> Self {
        Self::new(Self::BUSY, "rate limit exceeded").because(error.message())
    }
}
