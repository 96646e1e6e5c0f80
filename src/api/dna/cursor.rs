//! Converts between DNA cursors and chain positions.

use bytes::Bytes;

use crate::{
    block::{BlockHash, BlockRef},
    chain::{Chain, PositionError},
};

pub const NO_HASH: Bytes = Bytes::from_static(&[0; 32]);

pub fn key(position: &BlockRef) -> Bytes {
    hex_bytes(&position.hash).unwrap_or_else(|| position.hash.as_str().as_bytes().to_vec()).into()
}

/// Returns the position that a client's cursor stands for, where `None` is before the first block.
/// It blocks the thread.
pub fn locate(chain: &Chain, number: u64, key: &[u8]) -> Result<Option<BlockRef>, PositionError> {
    let snapshot = chain.snapshot()?;
    if key.is_empty() || key == NO_HASH {
        return snapshot.locate_height(number);
    }
    snapshot.locate(number, |hash| matches(hash, key)).map(Some)
}

/// Returns whether a cursor's key names this hash. Leading zeros are ignored, because Starknet
/// prints hashes without them while its clients keep them 32 bytes wide.
pub fn matches(hash: &BlockHash, key: &[u8]) -> bool {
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
    // The decoder strips one `0x`. Giving it ours keeps it from stripping a second one from the
    // hash.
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
            assert_eq!(super::key(&position), key);
            assert!(matches(&position.hash, key));
        }
    }

    #[test]
    fn a_key_may_be_wider_than_the_printed_hash() {
        assert!(matches(&at(1, "0x1cd").hash, &[0, 0, 0x01, 0xcd]));
        assert!(!matches(&at(1, "0x1cd").hash, &[0x01, 0xcd, 0]));
    }
}
