//! Firehose cursors, in the form that StreamingFast's servers use, so that a client can move
//! between theirs and ours. A cursor names blocks and nothing of a node.
//!
//! Its text is `c1:step:block:lib`, `c2:step:block:head` or `c3:step:block:head:lib`, where each
//! block is `number:id`. That is sealed with NaCl secretbox under a published key, which hides
//! nothing, and written in URL-safe base64.
//!
//! The plain form, `1 number id` with the parent's number and id after an undo, is base64 with no
//! seal. Earlier releases gave out only that, and it is still written where an id has a colon in
//! it.

use base64_simd::{URL_SAFE, URL_SAFE_NO_PAD};
use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};

use crate::block::{BlockRef, Header};

/// The longest cursor that is read. One with three of the longest ids takes about 1,200 characters.
const MAX_LEN: usize = 2048;
const KEY: [u8; 32] = hex(b"7bfcacee257409099edd2bb6a442638b559a80bfbfc0b9acdea0d8344b10eb00");
const NONCE: [u8; 24] = hex(b"261554c45ab9b752abad4f19c242605702d55a0d91616a1b");
const PLAIN_VERSION: &str = "1";

const fn hex<const N: usize>(digits: &[u8]) -> [u8; N] {
    match const_hex::const_decode_to_array(digits) {
        Ok(bytes) => bytes,
        Err(_) => panic!("a constant is not hex"),
    }
}

/// What happened to the block that came with a cursor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CursorStep {
    New = 1,
    Undo = 2,
    /// It was sent before, and has become final.
    Final = 16,
    NewAndFinal = 17,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor {
    pub step: CursorStep,
    /// The block that came with the cursor.
    pub block: BlockRef,
    /// The parent of an undone block, which only the plain form names.
    pub parent: Option<BlockRef>,
    /// The server's head. Only other servers read it.
    head: BlockRef,
    /// A final ancestor of the block, or the block itself. The plain form has none.
    pub lib: Option<BlockRef>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidCursor {
    #[error("it is longer than {MAX_LEN} characters")]
    TooLong,
    #[error("it is not a Firehose cursor, or has been cut or changed")]
    Unreadable,
    #[error("its step is {0}, and only 1, 2, 16 and 17 name a position among whole blocks")]
    Step(u32),
}

impl Cursor {
    /// Makes the cursor for a new block, which may yet be undone.
    pub fn accepted(block: BlockRef, lib: Option<BlockRef>) -> Self {
        Self { step: CursorStep::New, head: block.clone(), block, parent: None, lib }
    }

    pub fn finalized(block: BlockRef) -> Self {
        Self { step: CursorStep::NewAndFinal, ..Self::accepted(block.clone(), Some(block)) }
    }

    /// Makes the cursor for an undone block. `head` is the head of the branch that replaces it.
    pub fn undone(header: &Header, head: BlockRef, lib: Option<BlockRef>) -> Self {
        let block = header.id.clone();
        let parent = Some(header.parent.clone());
        Self { step: CursorStep::Undo, block, parent, head, lib }
    }

    pub fn is_final(&self) -> bool {
        matches!(self.step, CursorStep::Final | CursorStep::NewAndFinal)
    }

    /// The number of the client's last block, or a little above it on a chain that skips numbers.
    pub fn height(&self) -> u64 {
        let by_step = self.block.number.saturating_sub((self.step == CursorStep::Undo).into());
        self.parent.as_ref().map_or(by_step, |parent| parent.number)
    }

    pub fn encode(&self) -> String {
        let Self { block, head, .. } = self;
        let (form, blocks): (_, &[&BlockRef]) = match &self.lib {
            None => return self.encode_plain(),
            Some(lib) if head == block => ("c1", &[block, lib]),
            Some(lib) if lib == block => ("c2", &[block, head]),
            Some(lib) => ("c3", &[block, head, lib]),
        };
        if blocks.iter().any(|block| block.hash.as_str().contains(':')) {
            return self.encode_plain();
        }
        let mut text = format!("{form}:{}", self.step as u8);
        blocks.iter().for_each(|block| push_block(&mut text, ':', block));
        seal(text.as_bytes())
    }

    /// Encodes the plain form, which every release of blocklog reads. Its fields are separated by
    /// spaces, which no hash holds.
    pub fn encode_plain(&self) -> String {
        let mut text = PLAIN_VERSION.to_owned();
        let blocks = std::iter::once(&self.block).chain(&self.parent);
        blocks.for_each(|block| push_block(&mut text, ' ', block));
        URL_SAFE_NO_PAD.encode_to_string(text)
    }

    pub fn decode(text: &str) -> Result<Self, InvalidCursor> {
        if text.len() > MAX_LEN {
            return Err(InvalidCursor::TooLong);
        }
        // Padding is often lost in a URL or a shell.
        let bytes = URL_SAFE_NO_PAD.decode_to_vec(text.trim_end_matches('='));
        let bytes = bytes.map_err(|_| InvalidCursor::Unreadable)?;
        match XSalsa20Poly1305::new(&KEY.into()).decrypt(&NONCE.into(), &bytes[..]) {
            Ok(text) => Self::parse(&fields(&text, ':')?),
            Err(_) => Self::parse_plain(&fields(&bytes, ' ')?),
        }
    }

    fn parse(fields: &[&str]) -> Result<Self, InvalidCursor> {
        let [form, step, rest @ ..] = fields else { return Err(InvalidCursor::Unreadable) };
        let blocks = blocks(rest)?;
        let (block, head, lib) = match (*form, &blocks[..]) {
            ("c1", [block, lib]) => (block, block, lib),
            ("c2", [block, head]) => (block, head, block),
            ("c3", [block, head, lib]) => (block, head, lib),
            _ => return Err(InvalidCursor::Unreadable),
        };
        let step = match step.parse().map_err(|_| InvalidCursor::Unreadable)? {
            1 => CursorStep::New,
            2 => CursorStep::Undo,
            16 => CursorStep::Final,
            17 => CursorStep::NewAndFinal,
            other => return Err(InvalidCursor::Step(other)),
        };
        Ok(Self { step, head: head.clone(), ..Self::accepted(block.clone(), Some(lib.clone())) })
    }

    fn parse_plain(fields: &[&str]) -> Result<Self, InvalidCursor> {
        let [PLAIN_VERSION, rest @ ..] = fields else { return Err(InvalidCursor::Unreadable) };
        match &blocks(rest)?[..] {
            [block] => Ok(Self::accepted(block.clone(), None)),
            [block, parent] => Ok(Self {
                step: CursorStep::Undo,
                parent: Some(parent.clone()),
                ..Self::accepted(block.clone(), None)
            }),
            _ => Err(InvalidCursor::Unreadable),
        }
    }
}

/// Encrypts a cursor's text. The result is the tag and then the ciphertext, in padded base64.
pub fn seal(text: &[u8]) -> String {
    let sealed = XSalsa20Poly1305::new(&KEY.into()).encrypt(&NONCE.into(), text);
    URL_SAFE.encode_to_string(sealed.expect("a vector grows as needed"))
}

fn push_block(text: &mut String, separator: char, block: &BlockRef) {
    use std::fmt::Write;
    write!(text, "{separator}{}{separator}{}", block.number, block.hash)
        .expect("a string grows as needed");
}

fn fields(text: &[u8], separator: char) -> Result<Vec<&str>, InvalidCursor> {
    Ok(str::from_utf8(text).map_err(|_| InvalidCursor::Unreadable)?.split(separator).collect())
}

/// Reads fields in pairs, as a number and an id.
fn blocks(fields: &[&str]) -> Result<Vec<BlockRef>, InvalidCursor> {
    let block = |pair: &[&str]| BlockRef::checked(pair[0].parse().ok()?, pair.get(1)?).ok();
    fields.chunks(2).map(|pair| block(pair).ok_or(InvalidCursor::Unreadable)).collect()
}

/// Texts and their sealed forms. The first three are from the tests of StreamingFast's `opaque`,
/// and are no cursors. The next two were given out by real servers, and the last two sealed by
/// libsodium.
#[cfg(any(test, feature = "fuzzing"))]
pub const VECTORS: [[&str; 2]; 7] = [
    ["", "9hd1ai3EX1dUhNPvo0dj0Q=="],
    ["blah:super:secret", "xE77fJ_z6Z7UXwyx-e0kWqTtdc4yRR8vAEnvaUQSx96y"],
    ["super:secret:internalkey", "kEBU5KAkz32my1wU1QT_WrX0ZMN6DBk6BkmwbhsY28-jsiyUgcbzSQ=="],
    [
        "c1:17:35551498:768016546de87f1b667cb617babf1b42eba2a7b87152273989841ec922a0f63a:35551498:768016546de87f1b667cb617babf1b42eba2a7b87152273989841ec922a0f63a",
        "fJKgKLeJc4qUmmBgqLig1KWwLpc_DFlqUA7kLhhJj4zw-HLE25iiBjUgYBqGkfv22xK4GVyt2Y2cRih6oMRS6YO7weljvyk_R34ukY7t8rzmcPfzbFkSc7kzX7yIYYnRWDnSZwv_c7kK59PvOvLfYkY0NpIuKzCy3TlWpdYGdqIW6yJnlT2vd82HgqqUoIUT9-UkQeajkiiqDzx1KE4PbsWAZaOf6TojNA==",
    ],
    [
        "c1:1:8791730:bdf42b9d117c0c0ac8d0882a957d703957f08fda98977ef2d902f9f3c5219bdc:8791677:41c207821122b2c6d52db6e8bf6ee00e295e23ce286e6d7c191a8d9ce19197b3",
        "iuBX60B1d2impcutsaAcFKWwLpcyDl1mVAzmKhsT0d3y8iDMiZynBzJ1Ox2Bw6Gk3R3jSQul29iZE354-8VX6tHilew15CkxQXx5xYu68rTtLvqkOlkec7prDb7daNDcUj3RZQ3xfrBT4tXgMvHYZkAwMMV1KjK2jWsCpNBcIvUX7CY1w2n_esqH0vjFpIBJ-bcjEOPylCKiVj0pJRwPPMWDbvXNvA==",
    ],
    [
        "c2:1:7393903:e9e04d1f639ffd8491fd3c90153b341e68a2ef9aaa72337dc926d928384f8f71:7393905:4c01ca1daced994d7a87faa92a14a360a1b2f64340d97e82b579915765c36663",
        "1-tKk_7Q4e7gUDPySxuM0KWzLpcyAVlmVgLlKRsUjN729CbEi5ulCTcjPBXUmaimiRa4Qlqt29yfF3p6p8ZY7dO_lbE1vHA_RHgvlN298rbpLPrwMQkTde1qCe2PaN_YUj_eYg_xfuIA4Ya2O6eINBdma84ieGHihzgG89RdcvIQvSI2xTyscp3Qhv2S8oZBq-siEeyjxy6kDjx8KUhcOJ-BYfSZvA==",
    ],
    ["c3:2:7:ab:8:cd:5:ef", "eWoM0C8edxZv74yBniy3MKWyLpQyAVA-BwHtIEIVj478pSQ="],
];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::{
        MAX_HASH_LEN, MAX_NUMBER,
        testing::{at, header},
    };

    #[test]
    fn the_published_vectors_are_written_and_read() {
        for [text, sealed] in VECTORS {
            assert_eq!(seal(text.as_bytes()), sealed);
            let Ok(cursor) = Cursor::decode(sealed) else {
                assert!(!text.starts_with('c'), "{text}");
                continue;
            };
            let step = cursor.step as u8;
            let block = &cursor.block;
            assert!(text[2..].starts_with(&format!(":{step}:{}:{}:", block.number, block.hash)));
            assert_eq!(cursor.encode(), sealed);
            assert_eq!(Cursor::decode(sealed.trim_end_matches('=')), Ok(cursor));
        }
    }

    #[test]
    fn each_step_is_written_as_other_servers_expect_it() {
        let undone = header((7, "ab"), (6, "c"), 0);
        let lib = Some(at(5, "ef"));
        for (cursor, text) in [
            (Cursor::finalized(at(7, "ab")), "c1:17:7:ab:7:ab"),
            (Cursor::accepted(at(7, "ab"), lib.clone()), "c1:1:7:ab:5:ef"),
            (Cursor::undone(&undone, at(8, "cd"), lib), "c3:2:7:ab:8:cd:5:ef"),
        ] {
            assert_eq!(cursor.encode(), seal(text.as_bytes()), "{text}");
        }
    }

    #[test]
    fn the_plain_form_never_changes() {
        let undone = Cursor::undone(&header((7, "ab"), (6, "c"), 0), at(7, "ab"), None);
        let accepted = Cursor::accepted(at(7, "ab"), None);
        for (cursor, text) in [(accepted, "MSA3IGFi"), (undone, "MSA3IGFiIDYgYw")] {
            assert_eq!(cursor.encode(), text);
            assert_eq!(Cursor::decode(text), Ok(cursor));
        }
    }

    #[test]
    fn any_id_is_carried() {
        let long = |letter: &str| at(MAX_NUMBER, &letter.repeat(MAX_HASH_LEN));
        for block in [at(7, "a:b"), long("a")] {
            let header = Header { id: block.clone(), ..header((7, ""), (6, "c"), 0) };
            let text = Cursor::undone(&header, long("b"), Some(long("c"))).encode();
            let read = Cursor::decode(&text).unwrap();
            assert_eq!((read.step, read.block), (CursorStep::Undo, block));
        }
    }

    #[test]
    fn other_text_is_refused() {
        let plain =
            ["2 7 ab", "1 7", "1 -7 ab", "1 18446744073709551615 ab", "1 7 ab 6", "1 7 a\n"];
        let sealed =
            ["c1:1:7:ab", "c1:1:7:ab:5", "c3:1:7:ab:5:ef", "c4:1:7:ab:5:ef", "c1:x:7:a:5:e"];
        let good = VECTORS[6][1];
        let all = (plain.map(|text| URL_SAFE_NO_PAD.encode_to_string(text)).into_iter())
            .chain(sealed.map(|text| seal(text.as_bytes())))
            .chain(["not base64!".to_owned(), good[4..].to_owned(), good.replace('W', "X")]);
        for text in all {
            assert_eq!(Cursor::decode(&text), Err(InvalidCursor::Unreadable), "{text}");
        }
        assert_eq!(Cursor::decode(&seal(b"c1:64:7:ab:5:ef")), Err(InvalidCursor::Step(64)));
        assert_eq!(Cursor::decode(&"A".repeat(MAX_LEN + 4)), Err(InvalidCursor::TooLong));
    }
}
