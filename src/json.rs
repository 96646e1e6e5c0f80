//! Indexes a JSON text in one pass, so that its values can be read in place.
//!
//! A node's answer is a megabyte of hex strings. With `serde_json` it has to be read once for its
//! envelope and again for its result, which takes a fifth of all ingest. The faster crates recurse,
//! and a call tree is over 2,000 levels deep. So this parser keeps a flat list of spans. It checks the
//! structure of the text, and leaves the content of a string to whoever reads it.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::IgnoredAny;

/// The most values in one text. Each takes twelve bytes, which may be six times its own size.
const MAX_TOKENS: usize = 32 << 20;
/// A block has about one value for this many bytes.
const BYTES_PER_TOKEN: usize = 32;
/// The place of a value that is not there.
const ABSENT: usize = usize::MAX;

/// A value or a member's name. Those within an array or an object follow it in the list.
#[derive(Clone, Copy)]
struct Token {
    start: u32,
    end: u32,
    /// The place of the first token that is not within this one.
    next: u32,
}

#[derive(Default)]
struct Tape {
    text: String,
    tokens: Vec<Token>,
}

/// A value that owns a share of the text that it is in. The default is `null`.
#[derive(Clone, Default)]
pub struct Document {
    tape: Arc<Tape>,
    at: usize,
}

/// A value within a [`Document`]. One that is absent reads as `null`.
#[derive(Clone, Copy)]
pub struct Json<'a> {
    tape: &'a Arc<Tape>,
    at: usize,
}

impl Document {
    pub fn parse(text: impl Into<Vec<u8>>) -> Result<Self, String> {
        let text = String::from_utf8(text.into()).map_err(|error| error.to_string())?;
        u32::try_from(text.len()).map_err(|_| "it is over 4 GiB")?;
        let tokens = Vec::with_capacity(text.len() / BYTES_PER_TOKEN);
        let mut parser = Parser { text: text.as_bytes(), at: 0, tokens, open: Vec::new() };
        match parser.run() {
            Some(()) => {
                let tokens = parser.tokens;
                Ok(Self { tape: Arc::new(Tape { text, tokens }), at: 0 })
            }
            None if parser.tokens.len() > MAX_TOKENS => {
                Err(format!("it has over {MAX_TOKENS} values"))
            }
            None if parser.at >= text.len() => Err("its JSON is cut short".to_owned()),
            None => Err(format!("it is not valid JSON at byte {}", parser.at)),
        }
    }

    pub fn json(&self) -> Json<'_> {
        Json { tape: &self.tape, at: self.at }
    }
}

impl<'a> Json<'a> {
    pub fn to_document(self) -> Document {
        Document { tape: self.tape.clone(), at: self.at }
    }

    /// Returns the value's own text.
    pub fn raw(self) -> &'a str {
        let token = self.tape.tokens.get(self.at);
        token.map_or("null", |it| &self.tape.text[it.start as usize..it.end as usize])
    }

    pub fn is_null(self) -> bool {
        self.raw() == "null"
    }

    pub fn is_object(self) -> bool {
        self.raw().starts_with('{')
    }

    pub fn is_array(self) -> bool {
        self.raw().starts_with('[')
    }

    pub fn as_bool(self) -> Option<bool> {
        self.raw().parse().ok()
    }

    pub fn as_u64(self) -> Option<u64> {
        self.raw().parse().ok()
    }

    /// Returns a string's content as it is written, with any escapes still in it.
    pub fn as_escaped(self) -> Option<&'a str> {
        self.raw().strip_prefix('"')?.strip_suffix('"')
    }

    /// Returns a string's content, with its escapes resolved if they are valid.
    pub fn to_text(self) -> Option<String> {
        serde_json::from_str(self.raw()).ok().or_else(|| self.as_escaped().map(str::to_owned))
    }

    /// Iterates over an array's items. Any other value has none.
    pub fn items(self) -> impl Iterator<Item = Self> + Clone {
        self.children(self.is_array())
    }

    /// Iterates over an object's names and values. Any other value has none.
    pub fn members(self) -> impl Iterator<Item = (Self, Self)> {
        let mut children = self.children(self.is_object());
        std::iter::from_fn(move || children.next().zip(children.next()))
    }

    /// Returns the first member with this name.
    pub fn get(self, name: &str) -> Self {
        let found = self.members().find(|(own, _)| own.as_escaped() == Some(name));
        found.map_or(Self { at: ABSENT, ..self }, |(_, value)| value)
    }

    fn children(self, has_any: bool) -> impl Iterator<Item = Self> + Clone {
        let tokens = &self.tape.tokens;
        let mut places = if has_any { self.at + 1..tokens[self.at].next as usize } else { 0..0 };
        std::iter::from_fn(move || {
            let at = places.next()?;
            places.start = tokens[at].next as usize;
            Some(Self { at, ..self })
        })
    }

    /// Writes the value as strictly valid JSON with no white space. If a string in it is invalid,
    /// all of its text becomes one string.
    pub fn compact(self) -> Bytes {
        let raw = self.raw();
        if serde_json::from_str::<IgnoredAny>(raw).is_err() {
            return serde_json::Value::from(raw).to_string().into();
        }
        let mut is_quoted = false;
        let mut is_escaped = false;
        let is_kept = |byte: &u8| {
            is_quoted ^= *byte == b'"' && !is_escaped;
            is_escaped = *byte == b'\\' && !is_escaped;
            is_quoted || !byte.is_ascii_whitespace()
        };
        raw.bytes().filter(is_kept).collect()
    }
}

/// Each method returns `None` at the first byte that is wrong, and leaves `at` there.
struct Parser<'a> {
    text: &'a [u8],
    at: usize,
    tokens: Vec<Token>,
    /// The place of each array or object that has yet to end, and the byte that ends it.
    open: Vec<(u32, u8)>,
}

impl Parser<'_> {
    fn run(&mut self) -> Option<()> {
        while self.tokens.len() <= MAX_TOKENS {
            if matches!(self.open.last(), Some((_, b'}'))) {
                self.peek().filter(|byte| *byte == b'"')?;
                self.string()?;
                self.take(b':')?;
            }
            match self.peek()? {
                b'"' => self.string()?,
                opener @ (b'[' | b'{') => {
                    let closer = if opener == b'[' { b']' } else { b'}' };
                    self.open.push((self.tokens.len() as u32, closer));
                    self.push(self.at + 1);
                    if self.peek()? != closer {
                        continue;
                    }
                }
                _ => self.scalar()?,
            }
            loop {
                let Some((place, closer)) = self.open.last().copied() else {
                    return self.peek().is_none().then_some(());
                };
                if self.take(b',').is_some() {
                    break;
                }
                self.take(closer)?;
                self.open.pop();
                let next = self.tokens.len() as u32;
                let token = &mut self.tokens[place as usize];
                *token = Token { end: self.at as u32, next, ..*token };
            }
        }
        None
    }

    /// Steps over white space, and returns the byte after it.
    fn peek(&mut self) -> Option<u8> {
        while matches!(self.text.get(self.at)?, b' ' | b'\n' | b'\r' | b'\t') {
            self.at += 1;
        }
        Some(self.text[self.at])
    }

    fn take(&mut self, byte: u8) -> Option<()> {
        (self.peek()? == byte).then(|| self.at += 1)
    }

    /// Adds the token that runs from here to `end`.
    fn push(&mut self, end: usize) {
        let start = std::mem::replace(&mut self.at, end) as u32;
        self.tokens.push(Token { start, end: end as u32, next: self.tokens.len() as u32 + 1 });
    }

    fn string(&mut self) -> Option<()> {
        let mut end = self.at + 1;
        loop {
            let Some(found) = memchr::memchr(b'"', &self.text[end..]) else {
                self.at = self.text.len();
                return None;
            };
            end += found + 1;
            let before = self.text[..end - 1].iter().rev();
            if before.take_while(|byte| **byte == b'\\').count().is_multiple_of(2) {
                self.push(end);
                return Some(());
            }
        }
    }

    fn scalar(&mut self) -> Option<()> {
        let rest = &self.text[self.at..];
        let is_within = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
        let word = &rest[..rest.iter().take_while(is_within).count()];
        let is_valid = matches!(word, b"true" | b"false" | b"null")
            || serde_json::from_slice::<IgnoredAny>(word).is_ok();
        is_valid.then(|| self.push(self.at + word.len()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_in_place_and_a_missing_one_is_null() {
        let text =
            r#" {"a": [1, {"b\"": "c\\"}, [ ], "\u00e9"], "big": 123456789012345678901234} "#;
        let document = Document::parse(text).unwrap();
        let items = Vec::from_iter(document.json().get("a").items());
        assert_eq!(
            Vec::from_iter(items.iter().map(|it| it.raw())),
            ["1", r#"{"b\"": "c\\"}"#, "[ ]", r#""\u00e9""#]
        );
        assert_eq!((items[0].as_u64(), items[3].to_text().unwrap()), (Some(1), "é".to_owned()));
        assert_eq!(items[1].to_document().json().compact(), r#"{"b\"":"c\\"}"#);
        assert_eq!(document.json().get("big").compact(), "123456789012345678901234");
        assert!(document.json().get("none").get("deeper").is_null());
    }

    #[test]
    fn a_wrong_structure_is_refused_and_a_wrong_string_is_never_passed_on() {
        for wrong in ["[1,]", "[1 2]", "{1:2}", r#"{"a" 1}"#, r#"{"a":}"#, "[}", "01", "nul", "1 1"]
        {
            assert!(Document::parse(wrong).is_err_and(|it| it.contains("at byte")), "{wrong}");
        }
        for cut in ["", "[", r#"{"a":1"#, r#""a\""#] {
            assert!(Document::parse(cut).is_err_and(|it| it.contains("cut short")), "{cut}");
        }
        assert_eq!(Document::parse("[\"\n\"]").unwrap().json().compact(), r#""[\"\n\"]""#);
    }

    #[test]
    fn depth_costs_no_stack() {
        let text = format!("{}{}", "[".repeat(1 << 20), "]".repeat(1 << 20));
        assert_eq!(Document::parse(text.clone()).unwrap().json().compact(), text);
    }
}
