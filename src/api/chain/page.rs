//! Lists come as JSON arrays, a page at a time. `Link` names the next page, if there may be one.

use std::ops::Range;

use axum::{
    Json,
    http::{HeaderValue, Uri, header::LINK},
    response::{IntoResponse, Response},
};
use serde::Deserialize;
use serde_json::Value;
use url::form_urlencoded;

use crate::{api::ApiError, block::MAX_NUMBER, store::Direction};

pub fn limit(
    name: &str,
    asked: Option<usize>,
    default: usize,
    most: usize,
) -> Result<usize, ApiError> {
    let limit = Some(asked.unwrap_or(default)).filter(|limit| (1..=most).contains(limit));
    limit.ok_or_else(|| ApiError::bad_request(format!("{name} must be from 1 to {most}")))
}

/// Turns `from_block` and `to_block`, which are both inclusive, into a range of block numbers.
pub fn blocks(from: Option<u64>, to: Option<u64>) -> Result<Range<u64>, ApiError> {
    if from.zip(to).is_some_and(|(from, to)| from > to) {
        return Err(ApiError::bad_request("from_block is above to_block"));
    }
    Ok(from.unwrap_or(0)..to.unwrap_or(MAX_NUMBER).min(MAX_NUMBER) + 1)
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Order {
    #[default]
    Asc,
    Desc,
}

impl Order {
    /// Returns the parameter that moves a page on in this order.
    pub fn bound(self) -> &'static str {
        if matches!(self, Self::Asc) { "from_block" } else { "to_block" }
    }
}

impl From<Order> for Direction {
    fn from(order: Order) -> Self {
        match order {
            Order::Asc => Self::Up,
            Order::Desc => Self::Down,
        }
    }
}

/// Parses the `after` parameter, which is a block number, a dash, and a position within that block.
pub fn after<T: std::str::FromStr>(text: Option<&str>) -> Result<Option<(u64, T)>, ApiError> {
    let parse = |text: &str| {
        let (number, rest) = text.split_once('-')?;
        number.parse().ok().filter(|number| *number <= MAX_NUMBER).zip(rest.parse().ok())
    };
    let foreign = || ApiError::bad_request("after must be as a Link header gave it");
    text.map(|text| parse(text).ok_or_else(foreign)).transpose()
}

pub struct Page {
    pub entries: Vec<Value>,
    /// The name and value of the parameter that leads to the next page.
    pub next: Option<(&'static str, String)>,
}

impl Page {
    pub fn respond(self, uri: &Uri) -> Response {
        let link = self.next.and_then(|(name, value)| {
            let pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
            let mut query = form_urlencoded::Serializer::new(String::new());
            query.extend_pairs(pairs.filter(|(key, _)| key != name)).append_pair(name, &value);
            HeaderValue::try_from(format!("<{}?{}>; rel=\"next\"", uri.path(), query.finish())).ok()
        });
        (link.map(|link| [(LINK, link)]), Json(self.entries)).into_response()
    }
}
