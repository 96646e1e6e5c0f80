//! Appends JSON-RPC's values, lists and objects to a buffer.

use crate::{
    json::Document,
    kinds::evm::{extras::Extras, pb},
};

/// Appends bytes as hex.
#[inline]
pub fn data(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(b"\"0x");
    let start = out.len();
    out.resize(start + 2 * bytes.len() + 1, b'"');
    let digits = &mut out[start..start + 2 * bytes.len()];
    const_hex::encode_to_slice(bytes, digits).expect("there are two digits for each byte");
}

#[inline]
pub fn quantity(out: &mut Vec<u8>, number: u64) {
    let digits = (number.max(1).ilog2() / 4 + 1) as usize;
    out.extend_from_slice(b"\"0x");
    out.extend((0..digits).rev().map(|at| b"0123456789abcdef"[(number >> (4 * at)) as usize & 15]));
    out.push(b'"');
}

/// Appends a big-endian number of any length as a quantity.
pub fn wide(out: &mut Vec<u8>, bytes: &[u8]) {
    let zeros = bytes.iter().take_while(|byte| **byte == 0).count();
    let start = out.len() + 3;
    data(out, if zeros == bytes.len() { &[0] } else { &bytes[zeros..] });
    if out[start] == b'0' {
        out.remove(start);
    }
}

pub fn text(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("a vector grows as needed");
}

/// Appends JSON that a payload holds. Any source may have written it, so it is parsed first, and
/// becomes a string if it is not valid.
pub fn stored(out: &mut Vec<u8>, json: &[u8]) {
    match Document::parse(json) {
        Ok(document) => out.extend_from_slice(&document.json().compact()),
        Err(_) => text(out, &String::from_utf8_lossy(json)),
    }
}

pub fn list<T>(
    out: &mut Vec<u8>,
    items: impl IntoIterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T),
) {
    out.push(b'[');
    for item in items {
        write(out, item);
        out.push(b',');
    }
    close(out, b']');
}

/// Ends a list or an object whose items each end with a comma.
pub fn close(out: &mut Vec<u8>, closer: u8) {
    out.pop_if(|last| *last == b',');
    out.push(closer);
}

/// Appends an object with the fields that `fill` adds, and then the extra ones.
#[inline]
pub(super) fn object(out: &mut Vec<u8>, extras: &[pb::Extra], fill: impl FnOnce(&mut Fields)) {
    out.push(b'{');
    fill(&mut Fields { out, extras });
    for extra in extras.iter().filter(|extra| !extra.json.is_empty()) {
        text(out, &String::from_utf8_lossy(&extra.name));
        out.push(b':');
        stored(out, &extra.json);
        out.push(b',');
    }
    close(out, b'}');
}

/// Adds fields to an object. One is left out if an extra field has its name.
pub(super) struct Fields<'a> {
    pub out: &'a mut Vec<u8>,
    pub extras: &'a [pb::Extra],
}

impl Fields<'_> {
    #[inline]
    pub fn with(&mut self, name: &str, write: impl FnOnce(&mut Vec<u8>)) {
        if self.extras.is_empty() || !self.extras.has(name) {
            self.out.push(b'"');
            self.out.extend_from_slice(name.as_bytes());
            self.out.extend_from_slice(b"\":");
            write(self.out);
            self.out.push(b',');
        }
    }

    #[inline]
    pub fn raw(&mut self, name: &str, json: impl AsRef<[u8]>) {
        self.with(name, |out| out.extend_from_slice(json.as_ref()));
    }

    pub fn text(&mut self, name: &str, value: &str) {
        self.with(name, |out| text(out, value));
    }

    #[inline]
    pub fn data(&mut self, name: &str, bytes: &[u8]) {
        self.with(name, |out| data(out, bytes));
    }

    /// Adds bytes, unless there are none.
    pub fn any_data(&mut self, name: &str, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.data(name, bytes);
        }
    }

    /// Adds an address, which is `null` if it is empty.
    pub fn address(&mut self, name: &str, bytes: &[u8]) {
        if bytes.is_empty() { self.raw(name, "null") } else { self.data(name, bytes) }
    }

    pub fn each_data(&mut self, name: &str, all: &[impl AsRef<[u8]>]) {
        self.with(name, |out| list(out, all, |out, it| data(out, it.as_ref())));
    }

    #[inline]
    pub fn number(&mut self, name: &str, number: impl Into<Option<u64>>) {
        if let Some(number) = number.into() {
            self.with(name, |out| quantity(out, number));
        }
    }

    pub fn wide(&mut self, name: &str, bytes: &[u8]) {
        self.with(name, |out| wide(out, bytes));
    }

    /// Adds an amount. Payloads often leave zero out.
    pub fn amount(&mut self, name: &str, value: &Option<pb::BigInt>) {
        self.wide(name, value.as_ref().map_or(&[], |value| &value.bytes));
    }

    /// Adds an amount, unless it is absent.
    pub fn any_amount(&mut self, name: &str, value: &Option<pb::BigInt>) {
        if value.is_some() {
            self.amount(name, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_minimal_and_extra_fields_cannot_break_out_of_their_object() {
        let extra = |name: &'static str, json: &'static str| pb::Extra {
            name: name.into(),
            json: json.into(),
        };
        let extras = [extra("a\"", "1},{"), extra("gone", ""), extra("own", "[ 2 ]")];
        let mut out = Vec::new();
        object(&mut out, &extras, |fields| {
            [("zero", 0), ("most", u64::MAX), ("own", 1), ("gone", 1)]
                .into_iter()
                .for_each(|(name, number)| fields.number(name, number));
            fields.with("wide", |out| list(out, [&[][..], &[0, 0], &[0, 1, 0], &[0x10]], wide));
        });
        assert_eq!(
            String::from_utf8(out).unwrap(),
            r#"{"zero":"0x0","most":"0xffffffffffffffff","wide":["0x0","0x0","0x100","0x10"],"a\"":"1},{","own":[2]}"#
        );
    }
}
