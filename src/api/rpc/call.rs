//! The envelopes of calls and of their replies.

use bytes::Bytes;

use super::{error::RpcError, params::Params};
use crate::json::{Document, Json};

/// The most calls in a batch, as in geth.
const MAX_BATCH: usize = 1000;

pub struct Call {
    pub id: Id,
    /// The method's name and its parameters, unless the call is malformed.
    body: Result<(String, Document), RpcError>,
}

/// A call's id, as JSON.
#[derive(Clone)]
pub struct Id(Bytes);

/// The calls in one request. Those with no id are left out, because nobody waits for their answers.
pub struct Request {
    pub calls: Vec<Call>,
    pub is_batch: bool,
}

impl Request {
    /// A request that is wrong as a whole becomes one malformed call, whose id is `null`.
    pub fn parse(text: Vec<u8>) -> Self {
        let refused =
            |error| Self { calls: vec![Call { id: Id::NULL, body: Err(error) }], is_batch: false };
        let document = match Document::parse(text) {
            Ok(document) => document,
            Err(cause) => return refused(RpcError::new(-32700, "parse error").because(cause)),
        };
        let given = document.json();
        match given.items().count() {
            _ if !given.is_array() => {
                Self { calls: Call::of(given).into_iter().collect(), is_batch: false }
            }
            0 => refused(RpcError::invalid_request("empty batch")),
            1..=MAX_BATCH => {
                Self { calls: given.items().filter_map(Call::of).collect(), is_batch: true }
            }
            _ => refused(
                RpcError::invalid_request("batch too large")
                    .because(format_args!("the limit is {MAX_BATCH} calls")),
            ),
        }
    }
}

impl Call {
    fn of(given: Json) -> Option<Self> {
        let invalid = || RpcError::invalid_request("invalid request");
        let method = given.get("method").to_text();
        let id = given.members().find(|(name, _)| name.as_escaped() == Some("id")).map(|it| it.1);
        let id = match id {
            None if method.is_some() => return None,
            Some(id) if !id.is_object() && !id.is_array() => Id(id.compact()),
            _ => return Some(Self { id: Id::NULL, body: Err(invalid()) }),
        };
        let body = method.map(|method| (method, given.get("params").to_document()));
        Some(Self { id, body: body.ok_or_else(invalid) })
    }

    pub fn method(&self) -> Result<&str, RpcError> {
        self.body.as_ref().map(|(method, _)| method.as_str()).map_err(Clone::clone)
    }

    pub fn params(&self) -> Result<Params, RpcError> {
        Params::parse(self.body.as_ref().map_err(Clone::clone)?.1.json())
    }
}

impl Id {
    const NULL: Self = Self(Bytes::from_static(b"null"));

    /// Starts a reply, so that a large result can be written straight into it. It lacks its last `}`.
    pub fn start_result(&self) -> Vec<u8> {
        [br#"{"jsonrpc":"2.0","id":"#, &self.0[..], br#","result":"#].concat()
    }

    pub fn error(&self, error: &RpcError) -> Vec<u8> {
        let mut out = [br#"{"jsonrpc":"2.0","id":"#, &self.0[..], br#","error":"#].concat();
        error.write(&mut out);
        out.push(b'}');
        out
    }
}
