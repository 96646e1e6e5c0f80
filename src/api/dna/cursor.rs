//! DNA cursors to chain positions and back.

use bytes::Bytes;

use super::pb::Cursor;
use crate::{
    block::{BlockHash, BlockRef},
    chain::{Chain, PositionError},
};

const NO_HASH: [u8; 32] = [0; 32];

pub fn encode(position: &BlockRef) -> Cursor {
    let text = || position.hash.as_str().as_bytes().to_vec();
    let unique_key = hex_bytes(&position.hash).unwrap_or_else(text).into();
    Cursor { order_key: position.number, unique_key }
}

/// The end cursor of pending data, which is no position.
pub fn pending(head: &BlockRef) -> Cursor {
    Cursor { order_key: head.number + 1, unique_key: Bytes::from_static(&NO_HASH) }
}

/// The position that a client's cursor stands for. `None` is before the first block. Blocks.
pub fn locate(chain: &Chain, cursor: &Cursor) -> Result<Option<BlockRef>, PositionError> {
    let (view, key) = (chain.view()?, &cursor.unique_key[..]);
    if key.is_empty() || key == NO_HASH {
        return view.locate_height(cursor.order_key);
    }
    view.locate(cursor.order_key, |hash| matches(hash, key)).map(Some)
}

/// Starknet prints hashes without leading zeros, while its clients keep them 32 bytes wide.
fn matches(hash: &BlockHash, key: &[u8]) -> bool {
    fn significant(bytes: &[u8]) -> &[u8] {
        &bytes[bytes.iter().take_while(|byte| **byte == 0).count()..]
    }
    match hex_bytes(hash) {
        Some(bytes) => significant(&bytes) == significant(key),
        None => hash.as_str().as_bytes() == key,
    }
}

fn hex_bytes(hash: &BlockHash) -> Option<Vec<u8>> {
    let digits = hash.as_str().strip_prefix("0x").unwrap_or(hash.as_str());
    let padding = if digits.len().is_multiple_of(2) { "" } else { "0" };
    // With a prefix of its own, the decoder does not take a second `0x` for one.
    const_hex::decode(format!("0x{padding}{digits}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::block::testing::at;

    #[test]
    fn hex_hashes_become_bytes_and_others_stay_text() {
        for (hash, key) in [
            ("00ff", &[0, 0xff][..]),
            ("0xABcd", &[0xab, 0xcd]),
            ("0x1cd", &[0x01, 0xcd]),
            ("5KdzN", b"5KdzN"),
            ("0x0xab", b"0x0xab"),
        ] {
            let position = at(1, hash);
            assert_eq!(encode(&position).unique_key, key);
            assert!(matches(&position.hash, key));
        }
    }

    #[test]
    fn a_key_may_be_wider_than_the_printed_hash() {
        assert!(matches(&at(1, "0x1cd").hash, &[0, 0, 0x01, 0xcd]));
        assert!(!matches(&at(1, "0x1cd").hash, &[0x01, 0xcd, 0]));
    }
}
