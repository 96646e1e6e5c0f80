//! Parses the query of a read. Unknown parameters are ignored.

use crate::{
    api::{ApiError, durable::feed::Start},
    number,
    streams::Offset,
    text::excerpt,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Live {
    LongPoll,
    Sse,
}

pub struct Params {
    /// This is `None` for `offset=now`.
    pub start: Option<Start>,
    pub live: Option<Live>,
    pub cursor: Option<u64>,
}

pub const NAMES: [&str; 4] = ["offset", "live", "cursor", "from_block"];

impl Params {
    pub fn parse(query: &str) -> Result<Self, ApiError> {
        let mut values = [const { None }; NAMES.len()];
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            let known = NAMES.iter().position(|known| *known == name);
            if known.is_some_and(|index| values[index].replace(value).is_some()) {
                return Err(ApiError::bad_request(format!("{name} is given twice")));
            }
        }
        let [offset, live, cursor, from_block] = values.each_ref().map(Option::as_deref);
        let refuse = |name: &str, expected: &str, found: &str| {
            ApiError::bad_request(format!("{name} must be {expected}, but is {}", excerpt(found)))
        };

        let live = match live {
            None => None,
            Some("long-poll") => Some(Live::LongPoll),
            Some("sse") => Some(Live::Sse),
            Some(other) => return Err(refuse("live", "long-poll or sse", other)),
        };
        let block = from_block.map(|text| {
            number::parse(text).map_err(|_| refuse("from_block", "a block number", text))
        });
        // Clients keep `from_block` in the URL as they go, so it only says where `-1` is.
        let start = match (offset, block.transpose()?) {
            (None, None) if live.is_some() => {
                return Err(ApiError::bad_request("a live read needs an offset"));
            }
            (None | Some("-1"), block) => Some(block.map_or(Start::Beginning, Start::Block)),
            (Some("now"), _) => None,
            (Some(text), block) => match (text.parse(), block) {
                (Ok(Offset::ZERO), Some(block)) => Some(Start::Block(block)),
                (Ok(offset), _) => Some(Start::Offset(offset)),
                (Err(()), _) => {
                    return Err(refuse("offset", "-1, now or a Stream-Next-Offset", text));
                }
            },
        };
        Ok(Self { start, live, cursor: cursor.and_then(|text| text.parse().ok()) })
    }
}
