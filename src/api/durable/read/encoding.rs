//! The forms in which a page goes out: as it is, compressed, or as an SSE event.

use std::io::{self, Write};

use axum::http::{HeaderMap, header::ACCEPT_ENCODING};

use crate::streams::Offset;

/// Compressing less than this saves nothing.
const MIN_COMPRESSED_BYTES: usize = 256;
/// This much of a page is compressed as a trial.
const SAMPLE_BYTES: usize = 4 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Form {
    Plain,
    Zstd,
    Gzip,
    TextEvent,
    Base64Event,
}

impl Form {
    /// Returns the best compression that the client accepts.
    pub fn accepted(request: &HeaderMap) -> Self {
        let lists = request.get_all(ACCEPT_ENCODING).iter().filter_map(|value| value.to_str().ok());
        let offers: Vec<_> = lists.flat_map(|list| list.split(',')).map(offer).collect();
        let quality = |name: &str| {
            let named =
                |name: &str| offers.iter().find(|(offered, _)| offered.eq_ignore_ascii_case(name));
            named(name).or_else(|| named("*")).map_or(0.0, |(_, quality)| *quality)
        };
        match (quality("zstd"), quality("gzip")) {
            (zstd, gzip) if zstd > 0.0 && zstd >= gzip => Self::Zstd,
            (_, gzip) if gzip > 0.0 => Self::Gzip,
            _ => Self::Plain,
        }
    }

    pub fn content_encoding(self) -> Option<&'static str> {
        match self {
            Self::Zstd => Some("zstd"),
            Self::Gzip => Some("gzip"),
            Self::Plain | Self::TextEvent | Self::Base64Event => None,
        }
    }

    /// `next` is the offset that follows the page, which an event has as its id.
    pub fn encode(self, page: Vec<u8>, next: Offset) -> Vec<u8> {
        let compress = || -> io::Result<Vec<u8>> {
            if self == Self::Zstd {
                return zstd::bulk::compress(&page, 3);
            }
            let mut encoder =
                flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(3));
            encoder.write_all(&page)?;
            encoder.finish()
        };
        match self {
            Self::Plain => page,
            Self::Zstd | Self::Gzip => compress().expect("compressing in memory cannot fail"),
            Self::TextEvent => data_event(&String::from_utf8_lossy(&page), next),
            Self::Base64Event => data_event(&base64_simd::STANDARD.encode_to_string(&page), next),
        }
    }
}

/// An application's data may be encrypted or compressed already, so a sample of it must shrink by a
/// tenth. A chain's pages always shrink.
pub fn is_worth_compressing(page: &[u8], is_chain: bool) -> bool {
    let sample =
        &page[page.len().saturating_sub(SAMPLE_BYTES) / 2..][..page.len().min(SAMPLE_BYTES)];
    let shrinks =
        || zstd::bulk::compress(sample, 1).is_ok_and(|it| it.len() < sample.len() * 9 / 10);
    page.len() >= MIN_COMPRESSED_BYTES && (is_chain || shrinks())
}

fn offer(text: &str) -> (&str, f32) {
    let (name, parameter) = text.split_once(';').unwrap_or((text, "q=1"));
    let quality = parameter.split_once('=').and_then(|(_, quality)| quality.trim().parse().ok());
    (name.trim(), quality.unwrap_or(0.0))
}

/// Wraps text in an SSE data event. SSE ends a line at CR, LF or CRLF alike, and drops one space
/// after the colon.
fn data_event(mut text: &str, id: Offset) -> Vec<u8> {
    let mut event = Vec::with_capacity(text.len() + 64);
    event.extend_from_slice(b"event: data\n");
    loop {
        let end = memchr::memchr2(b'\r', b'\n', text.as_bytes());
        let (line, rest) = text.split_at(end.unwrap_or(text.len()));
        event.extend_from_slice(if line.starts_with(' ') { b"data: " } else { b"data:" });
        event.extend_from_slice(line.as_bytes());
        event.push(b'\n');
        let Some(rest) = rest.strip_prefix("\r\n").or(rest.get(1..)) else { break };
        text = rest;
    }
    event.extend([&b"id:"[..], &id.to_ascii(), b"\n\n"].into_iter().flatten());
    event
}

/// Returns how many bytes at the end of some text must wait for what follows them: the start of a
/// UTF-8 character, or a CR that may be half of a CRLF.
pub fn unfinished(text: &[u8]) -> usize {
    let is_start = |length: &usize| {
        let end = text.get(text.len().wrapping_sub(*length)..).map(str::from_utf8);
        matches!(end, Some(Err(error)) if error.valid_up_to() == 0 && error.error_len().is_none())
    };
    if text.ends_with(b"\r") { 1 } else { (1..=3).find(is_start).unwrap_or(0) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_follows_the_clients_preference() {
        for (header, form) in [
            ("gzip, deflate, br, zstd", Form::Zstd),
            ("GZIP", Form::Gzip),
            ("zstd;q=0.5, gzip", Form::Gzip),
            ("zstd; q=0, *", Form::Gzip),
            ("gzip;q=0, identity", Form::Plain),
            ("", Form::Plain),
        ] {
            let headers = HeaderMap::from_iter([(ACCEPT_ENCODING, header.parse().unwrap())]);
            assert_eq!(Form::accepted(&headers), form, "{header}");
        }
    }

    #[test]
    fn an_event_keeps_spaces_and_empty_lines() {
        let event = String::from_utf8(data_event(" a\n\nb\r\nc\r", Offset::ZERO)).unwrap();
        let lines = "event: data\ndata:  a\ndata:\ndata:b\ndata:c\ndata:\n";
        assert_eq!(event, format!("{lines}id:{}\n\n", Offset::ZERO));
    }

    #[test]
    fn only_a_possible_start_of_a_character_is_held_back() {
        let text = "a\u{1f600}".as_bytes();
        let held: Vec<_> = (0..=text.len()).map(|length| unfinished(&text[..length])).collect();
        assert_eq!(held, [0, 0, 1, 2, 3, 0]);
        assert_eq!((unfinished(b"a\xff"), unfinished(b"\x80"), unfinished(b"a\r")), (0, 0, 1));
    }
}
