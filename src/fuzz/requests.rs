//! Targets for what clients send.

use serde_json::value::RawValue;

use super::texts;
use crate::{
    api::{
        chain::live::{topic, websocket::Control},
        dna,
    },
    block::BlockRef,
    streams::{Offset, StreamPath, json},
    wire::cursor::{self, Cursor},
};

pub fn cursors(data: &[u8]) {
    let text = String::from_utf8_lossy(data);
    if let Ok(offset) = text.parse::<Offset>() {
        assert_eq!(offset.to_string(), text);
    }
    // Random bytes never pass the seal, so they are also tried as the text within it.
    let plain = base64_simd::URL_SAFE_NO_PAD.encode_to_string(data);
    for text in [&*text, &plain, &cursor::seal(data)] {
        if let Ok(cursor) = Cursor::decode(text) {
            assert_eq!(Cursor::decode(&cursor.encode()), Ok(cursor));
        }
    }
    if let Ok(block) = BlockRef::checked(1, &text) {
        assert!(dna::cursor::matches(&block.hash, &dna::cursor::key(&block)));
    }
    if let Ok(path) = StreamPath::parse(&text, 1024) {
        assert!(path.as_str().split('/').all(|part| !matches!(part, "" | "." | "..")));
    }
}

pub fn cursor_seeds() -> Vec<Vec<u8>> {
    let others = ["0000000000000001_0000000000000042", "1 7 ab 6 c", "MSA3IGFi", "0x1cd", "a/b.c"];
    let published = cursor::VECTORS.into_iter().flatten().filter(|text| !text.is_empty());
    texts(&Vec::from_iter(others.into_iter().chain(published)))
}

/// The messages must be just those that a whole parse finds.
pub fn json(data: &[u8]) {
    let text = std::str::from_utf8(data).unwrap_or("");
    let text = text.strip_prefix('\u{feff}').unwrap_or(text);
    let expected: Option<Vec<&RawValue>> = serde_json::from_str(text)
        .or_else(|_| serde_json::from_str(text).map(|one| vec![one]))
        .ok();
    let expected = expected.map(|all| Vec::from_iter(all.into_iter().map(RawValue::get)));
    match json::flatten(data, 16) {
        Ok(stored) => {
            let expected = expected.expect("invalid JSON was taken");
            assert_eq!(memchr::memchr_iter(json::SEPARATOR, &stored).count(), expected.len());
            let mut array = [&[0], &stored[..]].concat();
            json::make_array(&mut array);
            assert_eq!(array, format!("[{}]", expected.join(",")).as_bytes());
        }
        Err(json::InvalidJson::Syntax(_)) => assert_eq!(expected, None),
        Err(json::InvalidJson::TooDeep(_)) => {
            assert!(memchr::memchr2_iter(b'[', b'{', data).count() > 16)
        }
    }
}

pub fn json_seeds() -> Vec<Vec<u8>> {
    texts(&[
        r#"[{"a":[1,2.5e9,"\"[\u001e"]}, null, true]"#,
        "\u{feff} {\"b\":{}}",
        "[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]",
    ])
}

pub fn websocket(data: &[u8]) {
    if let Ok(Control::Subscribe { topics, .. } | Control::Unsubscribe { topics }) =
        serde_json::from_slice(data)
    {
        for text in &topics {
            assert!(topic::split(text).is_none_or(|(chain, _)| text.contains(chain)));
        }
    }
}

pub fn websocket_seeds() -> Vec<Vec<u8>> {
    texts(&[
        r#"{"action":"subscribe","topics":["chain.a.b.blocks","protocol.*"],"from_sequence":3}"#,
        r#"{"action":"unsubscribe","topics":["protocol.1.0x88e6A0c2dDD26FEEb64F039a2c41296FcB3f5640"]}"#,
        r#"{"action":"resume","from_sequence":18446744073709551615}"#,
        r#"{"action":"ping"}"#,
    ])
}
