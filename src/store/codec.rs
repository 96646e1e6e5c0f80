//! How keys and values become bytes. This is the only code that calls bincode.

use bytes::Bytes;

use super::{StoreError, family::ColumnFamily};
use crate::{
    block::{BlockHash, BlockRef},
    ranges::Ranges,
};

/// A kind of key. Its bytes sort as its fields do, so a range of keys is a range on disk.
pub trait Key {
    /// The column family that holds keys of this kind.
    const FAMILY: ColumnFamily;
    type Value: Value;

    fn encode(&self) -> Vec<u8>;
}

/// A type that can be stored under a key.
pub trait Value: Sized {
    fn to_bytes(&self) -> Bytes;
    fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError>;
}

/// A small value stored with bincode: little-endian, with variable-length integers.
pub trait Record: bincode::Encode + bincode::Decode<()> {}

impl Record for u32 {}
impl Record for std::ops::Range<u64> {}
impl Record for BlockRef {}

/// Keeps a damaged length from asking for more memory than any record needs.
const MAX_RECORD_BYTES: usize = 256 << 20;

impl<T: Record> Value for T {
    fn to_bytes(&self) -> Bytes {
        let bytes = bincode::encode_to_vec(self, bincode::config::standard());
        bytes.expect("a record always encodes into a vector").into()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError> {
        let config = bincode::config::standard().with_limit::<MAX_RECORD_BYTES>();
        let cause = match bincode::decode_from_slice(bytes, config) {
            Ok((value, used)) if used == bytes.len() => return Ok(value),
            Ok(_) => "bytes are left over".to_owned(),
            Err(error) => error.to_string(),
        };
        let name = std::any::type_name::<T>().rsplit("::").next().unwrap_or_default();
        Err(StoreError::corrupt(format!("a {name} record does not decode: {cause}")))
    }
}

impl Value for Bytes {
    fn to_bytes(&self) -> Bytes {
        self.clone()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self, StoreError> {
        Ok(Bytes::copy_from_slice(bytes))
    }
}

/// `Ranges` are stored as each range's start and end, with no count before them.
impl Value for Ranges {
    fn to_bytes(&self) -> Bytes {
        self.iter().flat_map(|numbers| numbers.to_bytes()).collect()
    }

    fn from_bytes(mut bytes: &[u8]) -> Result<Self, StoreError> {
        let mut ranges = Self::default();
        while !bytes.is_empty() {
            let (numbers, used) = bincode::decode_from_slice(bytes, bincode::config::standard())
                .map_err(|error| {
                    StoreError::corrupt(format!("a range does not decode: {error}"))
                })?;
            ranges.insert(numbers);
            bytes = &bytes[used..];
        }
        Ok(ranges)
    }
}

/// Builds a key from big-endian fields.
pub struct KeyBuf(Vec<u8>);

impl KeyBuf {
    pub fn new() -> Self {
        Self(Vec::with_capacity(96))
    }

    /// Starts a key with a tag, which tells apart the kinds of key that share a column family.
    pub fn tagged(tag: u8) -> Self {
        Self::new().bytes(&[tag])
    }

    pub fn u32(self, value: u32) -> Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u64(self, value: u64) -> Self {
        self.bytes(&value.to_be_bytes())
    }

    /// Adds a hash and a zero byte. Hashes are printable, so the zero marks the end and makes a
    /// hash sort before any longer one that starts with it.
    pub fn hash(self, hash: &BlockHash) -> Self {
        self.bytes(hash.as_str().as_bytes()).bytes(&[0])
    }

    pub fn block(self, block: &BlockRef) -> Self {
        self.u64(block.number).hash(&block.hash)
    }

    pub fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub fn finish(self) -> Vec<u8> {
        self.0
    }
}
