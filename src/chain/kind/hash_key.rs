//! The key under which the hash index finds a block or a transaction.

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Forty bits that are derived from a hash. They are hashed again, because some chains' hashes are
/// not random in their leading bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct HashKey(u64);

impl HashKey {
    /// How many low bits of [`bits`](Self::bits) are zero.
    pub const SPARE_BITS: u32 = 24;

    pub fn of_block(hash: &[u8]) -> Self {
        Self::from_bits(xxh3_64_with_seed(hash, 0))
    }

    pub fn of_transaction(hash: &[u8]) -> Self {
        Self::from_bits(xxh3_64_with_seed(hash, 1))
    }

    pub fn from_bits(bits: u64) -> Self {
        Self(bits >> Self::SPARE_BITS << Self::SPARE_BITS)
    }

    pub fn bits(self) -> u64 {
        self.0
    }
}
