//! JSON streams. Each message is stored with its exact text, followed by one separator byte.
//!
//! The separator cannot occur in valid JSON, so boundaries are found without parsing, and a range
//! of messages becomes an array by replacing bytes in place.

use std::fmt;

use serde::de::{Deserializer, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// ASCII's record separator.
pub const SEPARATOR: u8 = 0x1e;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InvalidJson {
    #[error("the body is not valid JSON: {0}")]
    Syntax(String),
    #[error("the body nests deeper than the limit of {0}")]
    TooDeep(usize),
}

/// Converts a body to stored messages: one for each element of an array, or else one for the value.
pub fn flatten(body: &[u8], max_depth: usize) -> Result<Vec<u8>, InvalidJson> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    if nests_deeper(body, max_depth) {
        return Err(InvalidJson::TooDeep(max_depth));
    }
    let mut messages = Messages(Vec::with_capacity(body.len() + 1));
    let mut parser = serde_json::Deserializer::from_slice(body);
    let parsed = match body.trim_ascii_start() {
        [b'[', ..] => parser.deserialize_seq(&mut messages),
        _ => serde::Deserialize::deserialize(&mut parser).map(|value| messages.push(value)),
    };
    parsed.and_then(|()| parser.end()).map_err(|error| InvalidJson::Syntax(error.to_string()))?;
    Ok(messages.0)
}

/// Turns stored messages into a JSON array in place. The buffer must hold one spare byte, for the
/// opening bracket, followed by whole messages.
pub fn make_array(buffer: &mut Vec<u8>) {
    for byte in buffer.iter_mut() {
        // Writing every byte, changed or not, lets this compile to vector instructions.
        *byte = if *byte == SEPARATOR { b',' } else { *byte };
    }
    buffer.truncate((buffer.len() - 1).max(1));
    buffer[0] = b'[';
    buffer.push(b']');
}

struct Messages(Vec<u8>);

impl Messages {
    fn push(&mut self, message: &RawValue) {
        self.0.extend_from_slice(message.get().as_bytes());
        self.0.push(SEPARATOR);
    }
}

impl<'de> Visitor<'de> for &mut Messages {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        while let Some(message) = elements.next_element()? {
            self.push(message);
        }
        Ok(())
    }
}

fn nests_deeper(body: &[u8], limit: usize) -> bool {
    if memchr::memchr2_iter(b'[', b'{', body).nth(limit).is_none() {
        return false;
    }
    let mut depth = 0usize;
    let mut in_string = false;
    let mut bytes = body.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => drop(bytes.next()),
            (b'[' | b'{', false) if depth == limit => return true,
            (b'[' | b'{', false) => depth += 1,
            (b']' | b'}', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_trip(body: &str) -> Result<String, InvalidJson> {
        let mut buffer = [&[0], &flatten(body.as_bytes(), 3)?[..]].concat();
        make_array(&mut buffer);
        Ok(String::from_utf8(buffer).unwrap())
    }

    #[test]
    fn messages_keep_their_exact_text() {
        let message =
            "{\"b\" : 123456789012345678901234567890,\n\"b\":1.50E+999, \"\\u00e9\":\"\\u001e\"}";
        assert_eq!(round_trip(&format!(" {message}\n")).unwrap(), format!("[{message}]"));
        assert_eq!(
            round_trip(&format!("[ {message} , [1, 2] ]")).unwrap(),
            format!("[{message},[1, 2]]")
        );
        assert_eq!(round_trip("\u{feff}[ ]").unwrap(), "[]");
    }

    #[test]
    fn invalid_json_cannot_smuggle_in_a_separator() {
        for body in ["\"a\x1eb\"", "[1,\x1e2]", "1\x1e", "1 2", "[1,]", "[1] x", " ", "{\"a\"}"] {
            assert!(matches!(round_trip(body), Err(InvalidJson::Syntax(_))), "{body:?}");
        }
        assert!(flatten(b"[\"\xff\"]", 3).is_err());
    }

    #[test]
    fn depth_counts_brackets_outside_strings() {
        assert!(round_trip(r#"[{"a":["\"[[[["]},[[]]]"#).is_ok());
        assert_eq!(round_trip(r#"[{"a\\":[[]]}]"#), Err(InvalidJson::TooDeep(3)));
    }
}
