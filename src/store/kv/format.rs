//! `meta`: the format version. Every version keeps this key and its encoding.

use crate::store::{
    codec::{Key, KeyBuf},
    family::ColumnFamily,
};

pub struct FormatKey;

impl Key for FormatKey {
    const FAMILY: ColumnFamily = ColumnFamily::Meta;
    type Value = u32;

    fn encode(&self) -> Vec<u8> {
        KeyBuf::tagged(b'v').finish()
    }
}
