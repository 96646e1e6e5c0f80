//! Firehose cursors. One names blocks and nothing of a node, so any node with the chain takes it.

use base64_simd::URL_SAFE_NO_PAD;
use tonic::Status;

use crate::block::{BlockRef, MAX_NUMBER};

const VERSION: &str = "1";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cursor {
    /// The block that came with the cursor.
    pub block: BlockRef,
    /// Its parent, if the step was an undo.
    pub undone_to: Option<BlockRef>,
}

impl Cursor {
    /// The last block that the client has.
    pub fn position(&self) -> &BlockRef {
        self.undone_to.as_ref().unwrap_or(&self.block)
    }

    /// Hashes hold no spaces.
    pub fn encode(&self) -> String {
        let blocks = std::iter::once(&self.block).chain(&self.undone_to);
        let text: String =
            blocks.map(|block| format!(" {} {}", block.number, block.hash)).collect();
        URL_SAFE_NO_PAD.encode_to_string(format!("{VERSION}{text}"))
    }

    pub fn decode(text: &str) -> Result<Self, Status> {
        let block = |number: &str, hash: &str| {
            Some(BlockRef {
                number: number.parse().ok().filter(|n| *n <= MAX_NUMBER)?,
                hash: hash.parse().ok()?,
            })
        };
        let parse = || {
            let text = String::from_utf8(URL_SAFE_NO_PAD.decode_to_vec(text).ok()?).ok()?;
            match text.splitn(6, ' ').collect::<Vec<_>>()[..] {
                [VERSION, number, hash] => {
                    Some(Self { block: block(number, hash)?, undone_to: None })
                }
                [VERSION, number, hash, parent_number, parent_hash] => Some(Self {
                    block: block(number, hash)?,
                    undone_to: Some(block(parent_number, parent_hash)?),
                }),
                _ => None,
            }
        };
        parse().ok_or_else(|| {
            Status::invalid_argument(
                "cursor: it is not from a blocklog node. Start from a block number instead",
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::testing::at;

    #[test]
    fn the_text_of_a_cursor_never_changes() {
        for (undone_to, text) in [(None, "MSA3IGFi"), (Some(at(6, "c")), "MSA3IGFiIDYgYw")] {
            let cursor = Cursor { block: at(7, "ab"), undone_to };
            assert_eq!(cursor.encode(), text);
            assert_eq!(Cursor::decode(text).unwrap(), cursor);
        }
    }

    #[test]
    fn other_text_is_refused() {
        for text in ["2 7 ab", "1 7", "1 -7 ab", "1 18446744073709551615 ab", "1 7 ab 6", "1 7 a\n"]
        {
            assert!(Cursor::decode(&URL_SAFE_NO_PAD.encode_to_string(text)).is_err(), "{text}");
        }
        assert!(Cursor::decode("not base64!").is_err());
    }
}
