//! Splits what a node sends into replies.

use super::error::{CallError, speaks_of_limit};
use crate::json::{Document, Json};

/// The most bytes in one answer.
pub const MAX_BYTES: usize = 256 << 20;

/// A call's result, or `None` if that is `null`.
pub type Outcome = Result<Option<Document>, CallError>;

pub struct Reply {
    pub id: Option<u64>,
    pub outcome: Outcome,
}

pub enum Message {
    One(Reply),
    Batch(Vec<Reply>),
    /// The result in a subscription's notification.
    Notification(Document),
}

impl Message {
    pub fn parse(body: Vec<u8>) -> Result<Self, CallError> {
        match body.trim_ascii_start().first() {
            None => return Err(CallError::Malformed("it is empty".to_owned())),
            Some(b'[' | b'{') => {}
            Some(_) => {
                return Err(match String::from_utf8_lossy(&body[..body.len().min(4096)]) {
                    text if speaks_of_limit(&text) => CallError::Limited(Some(text.into_owned())),
                    _ => CallError::NotRpc("it is not JSON-RPC. Check the URL's port and path"),
                });
            }
        }
        let document = Document::parse(body).map_err(CallError::Malformed)?;
        let message = document.json();
        Ok(match message.get("params") {
            params if params.is_object() => Self::Notification(params.get("result").to_document()),
            _ if message.is_array() => Self::Batch(message.items().map(Reply::of).collect()),
            _ => Self::One(Reply::of(message)),
        })
    }
}

impl Reply {
    fn of(envelope: Json) -> Self {
        let [id, result, error] = ["id", "result", "error"].map(|name| envelope.get(name));
        let outcome = if !error.is_null() {
            let message = error.get("message").to_text().or_else(|| error.to_text());
            let code = error.get("code").raw().parse().unwrap_or_default();
            let data = Some(error.get("data")).filter(|data| !data.is_null()).map(Json::compact);
            Err(CallError::refused(code, message.unwrap_or_default(), data))
        } else if !result.is_null() {
            Ok(Some(result.to_document()))
        } else {
            // A gateway that does not speak JSON-RPC puts its complaint here.
            envelope
                .get("message")
                .to_text()
                .map_or(Ok(None), |it| Err(CallError::refused(0, it, None)))
        };
        Self { id: id.as_u64().or_else(|| id.as_escaped()?.parse().ok()), outcome }
    }
}

pub fn too_large() -> CallError {
    CallError::Malformed(format!("it is over {MAX_BYTES} bytes"))
}
