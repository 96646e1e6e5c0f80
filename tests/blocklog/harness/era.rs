//! Writes EraE files.

use std::io::Write;

use alloy_primitives::keccak256;

use super::recorded::{self, Entry};

pub const EPOCH: u64 = 8192;

/// A block's header, and its compressed body and slim receipts.
#[derive(Clone)]
pub struct Encoded {
    pub header: Vec<u8>,
    pub body: bytes::Bytes,
    pub receipts: bytes::Bytes,
}

pub fn compress(data: &[u8]) -> bytes::Bytes {
    let mut encoder = snap::write::FrameEncoder::new(Vec::new());
    encoder.write_all(data).unwrap();
    encoder.into_inner().unwrap().into()
}

impl Encoded {
    pub fn of(entry: &Entry) -> Self {
        Self {
            header: entry.header(),
            body: compress(&entry.body()),
            receipts: compress(&entry.slim_receipts()),
        }
    }
}

/// An endless chain from `first` on, whose blocks are these in turn with new numbers and parents.
pub fn repeated(entries: &[Entry], first: u64) -> impl Iterator<Item = Encoded> {
    let parts = entries.iter().map(|it| (recorded::header_fields(&it.block), Encoded::of(it)));
    let mut parent = keccak256("");
    parts.collect::<Vec<_>>().into_iter().cycle().zip(first..).map(
        move |((mut fields, block), number)| {
            fields[0] = recorded::string(parent.as_slice());
            fields[8] = alloy_rlp::encode(number);
            let header = recorded::list(fields);
            parent = keccak256(&header);
            Encoded { header, ..block }
        },
    )
}

/// Returns the name and the content of a file of the network `test`.
pub fn write(first: u64, blocks: &[Encoded], with_receipts: bool) -> (String, Vec<u8>) {
    let mut file = Vec::new();
    let mut put = |r#type: [u8; 2], data: &[u8]| {
        let offset = file.len() as i64;
        file.extend([&r#type[..], &(data.len() as u32).to_le_bytes(), &[0; 2], data].concat());
        offset
    };
    put(*b"e2", &[]);
    let mut columns =
        vec![Vec::from_iter(blocks.iter().map(|it| put([3, 0], &compress(&it.header))))];
    columns.push(blocks.iter().map(|it| put([4, 0], &it.body)).collect());
    if with_receipts {
        columns.push(blocks.iter().map(|it| put([10, 0], &it.receipts)).collect());
    }
    // A record of a type that readers do not know, which they must skip.
    let base = put([0x7f, 0x7f], &[]) + 8;
    let offsets =
        (0..blocks.len()).flat_map(|block| columns.iter().map(move |it| it[block] - base));
    let counts = [columns.len() as i64, blocks.len() as i64];
    let index = [first as i64].into_iter().chain(offsets).chain(counts);
    put(*b"g2", &Vec::from_iter(index.flat_map(i64::to_le_bytes)));

    let hash = const_hex::encode(&keccak256(&blocks[blocks.len() - 1].header)[..4]);
    let profile = if with_receipts { "noproofs" } else { "noproofs-noreceipts" };
    (format!("test-{:05}-{hash}-{profile}.erae", first / EPOCH), file)
}
