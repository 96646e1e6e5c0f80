//! Splits what a node sends into replies, without parsing their results.

use bytes::Bytes;
use serde::Deserialize;
use serde_json::{Value, value::RawValue};

use super::error::{CallError, speaks_of_limit};

/// The most bytes in one answer.
pub const MAX_BYTES: usize = 256 << 20;

/// The JSON text of a call's result, or `None` if that is `null`.
pub type Outcome = Result<Option<Bytes>, CallError>;

pub struct Reply {
    pub id: Option<u64>,
    pub outcome: Outcome,
}

pub enum Message {
    One(Reply),
    Batch(Vec<Reply>),
    /// The result in a subscription's notification.
    Notification(Bytes),
}

#[derive(Deserialize)]
struct Envelope<'a> {
    #[serde(default)]
    id: Value,
    #[serde(borrow)]
    result: Option<&'a RawValue>,
    error: Option<Value>,
    /// A gateway that does not speak JSON-RPC puts its complaint here.
    message: Option<String>,
    params: Option<Params<'a>>,
}

#[derive(Deserialize)]
struct Params<'a> {
    #[serde(borrow)]
    result: &'a RawValue,
}

impl Message {
    pub fn parse(body: &Bytes) -> Result<Self, CallError> {
        let malformed = |error: serde_json::Error| CallError::Malformed(error.to_string());
        let slice = |raw: &RawValue| body.slice_ref(raw.get().as_bytes());
        let reply = |envelope: Envelope| Reply {
            id: envelope.id.as_u64().or_else(|| envelope.id.as_str()?.parse().ok()),
            outcome: match (envelope.error, envelope.result) {
                (Some(error), _) => Err(refusal(&error)),
                (None, Some(result)) => Ok(Some(slice(result))),
                (None, None) => {
                    envelope.message.map_or(Ok(None), |it| Err(CallError::refused(0, it)))
                }
            },
        };
        match body.trim_ascii_start().first() {
            None => Err(CallError::Malformed("it is empty".to_owned())),
            Some(b'[') => {
                let all: Vec<_> = serde_json::from_slice(body).map_err(malformed)?;
                Ok(Self::Batch(all.into_iter().map(reply).collect()))
            }
            Some(b'{') => Ok(match serde_json::from_slice(body).map_err(malformed)? {
                Envelope { params: Some(params), .. } => Self::Notification(slice(params.result)),
                envelope => Self::One(reply(envelope)),
            }),
            Some(_) => match String::from_utf8_lossy(&body[..body.len().min(4096)]) {
                text if speaks_of_limit(&text) => Err(CallError::Limited(Some(text.into_owned()))),
                _ => Err(CallError::NotRpc("it is not JSON-RPC. Check the URL's port and path")),
            },
        }
    }
}

fn refusal(error: &Value) -> CallError {
    let message = error["message"].as_str().or(error.as_str()).unwrap_or_default();
    CallError::refused(error["code"].as_i64().unwrap_or_default(), message.to_owned())
}

pub fn too_large() -> CallError {
    CallError::Malformed(format!("it is over {MAX_BYTES} bytes"))
}
