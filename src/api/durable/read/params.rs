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

/// The parameters of a chain's streams.
pub const NAMES: [&str; 4] = ["offset", "live", "cursor", "from_block"];
const ALL_NAMES: [&str; 5] = [NAMES[0], NAMES[1], NAMES[2], NAMES[3], "last_bytes"];
/// This bounds the search for the start of a JSON message.
const MAX_LAST_BYTES: u64 = 16 << 20;

impl Params {
    pub fn parse(query: &str) -> Result<Self, ApiError> {
        let mut values = [const { None }; ALL_NAMES.len()];
        for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
            let known = ALL_NAMES.iter().position(|known| *known == name);
            if known.is_some_and(|index| values[index].replace(value).is_some()) {
                return Err(ApiError::bad_request(format!("{name} is given twice")));
            }
        }
        let [offset, live, cursor, from_block, last_bytes] =
            values.each_ref().map(Option::as_deref);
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
        let last_bytes = last_bytes.map(|text| {
            let bytes = number::parse(text).ok().filter(|bytes| *bytes <= MAX_LAST_BYTES);
            bytes.ok_or_else(|| refuse("last_bytes", &format!("0 to {MAX_LAST_BYTES}"), text))
        });
        // Clients keep these two in the URL as they go, so they only say where `-1` is.
        let beginning = match (block.transpose()?, last_bytes.transpose()?) {
            (Some(_), Some(_)) => {
                return Err(ApiError::bad_request("give from_block or last_bytes, but not both"));
            }
            (block, bytes) => block.map(Start::Block).or(bytes.map(Start::LastBytes)),
        };
        let start = match (offset, beginning) {
            (None, None) if live.is_some() => {
                return Err(ApiError::bad_request("a live read needs an offset"));
            }
            (None | Some("-1"), _) => Some(beginning.unwrap_or(Start::Beginning)),
            (Some("now"), _) => None,
            (Some(text), _) => match (text.parse(), beginning) {
                (Ok(Offset::ZERO), Some(Start::Block(_))) => beginning,
                (Ok(offset), _) => Some(Start::Offset(offset)),
                (Err(()), _) => {
                    return Err(refuse("offset", "-1, now or a Stream-Next-Offset", text));
                }
            },
        };
        Ok(Self { start, live, cursor: cursor.and_then(|text| text.parse().ok()) })
    }
}
