//! Writes and reads RLP one item at a time.

use alloy_rlp::{Encodable, Header};

/// The most items in a list that is read. An item of one byte takes far more memory once decoded.
const MAX_ITEMS: usize = 500_000;

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    bytes.encode(out);
}

pub fn put_number(out: &mut Vec<u8>, number: u64) {
    number.encode(out);
}

/// Appends a big-endian number of any length.
pub fn put_wide(out: &mut Vec<u8>, bytes: &[u8]) {
    put_bytes(out, &bytes[bytes.iter().take_while(|byte| **byte == 0).count()..]);
}

/// Appends a list whose items `write` appends.
pub fn put_list<T>(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
    let start = out.len();
    let outcome = write(out);
    let header = Header { list: true, payload_length: out.len() - start };
    let mut prefix = [0; 9];
    header.encode(&mut &mut prefix[..]);
    out.splice(start..start, prefix[..header.length()].iter().copied());
    outcome
}

/// Appends a list, in which `write` appends each item.
pub fn put_each<T>(out: &mut Vec<u8>, items: &[T], write: impl Fn(&mut Vec<u8>, &T)) {
    put_list(out, |out| items.iter().for_each(|item| write(out, item)));
}

/// The items of a list that have not been read yet.
#[derive(Clone, Copy)]
pub struct Items<'a>(pub &'a [u8]);

impl<'a> Items<'a> {
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    /// Reads the next item, which must be a list.
    pub fn list(&mut self) -> alloy_rlp::Result<Self> {
        Header::decode_bytes(&mut self.0, true).map(Self)
    }

    /// Reads the next item, which must not be a list.
    pub fn bytes(&mut self) -> alloy_rlp::Result<&'a [u8]> {
        Header::decode_bytes(&mut self.0, false)
    }

    pub fn number(&mut self) -> alloy_rlp::Result<u64> {
        alloy_rlp::Decodable::decode(&mut self.0)
    }

    /// Reads the next item with `read`, unless the list has ended.
    pub fn optional<T>(
        &mut self,
        read: impl FnOnce(&mut Self) -> alloy_rlp::Result<T>,
    ) -> alloy_rlp::Result<Option<T>> {
        (!self.is_empty()).then(|| read(self)).transpose()
    }

    /// Reads all the items with `read`, which must take one each time.
    pub fn each<T>(
        mut self,
        mut read: impl FnMut(&mut Self) -> alloy_rlp::Result<T>,
    ) -> alloy_rlp::Result<Vec<T>> {
        let items = std::iter::from_fn(|| self.optional(&mut read).transpose());
        let items: Vec<_> = items.take(MAX_ITEMS).collect::<Result<_, _>>()?;
        if self.is_empty() {
            Ok(items)
        } else {
            Err(alloy_rlp::Error::Custom("a list has too many items"))
        }
    }

    /// Returns the whole encoding of the next item.
    pub fn raw(&mut self) -> alloy_rlp::Result<&'a [u8]> {
        let mut rest = self.0;
        let header = Header::decode(&mut rest)?;
        let len = self.0.len() - rest.len() + header.payload_length;
        self.0.split_off(..len).ok_or(alloy_rlp::Error::InputTooShort)
    }
}
