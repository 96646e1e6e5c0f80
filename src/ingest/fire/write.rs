//! Prints FIRE lines, in version 3.0.

use std::io::{self, Write};

use crate::block::Header;

/// Writes an INIT line. It names no node, because firehose-core takes all the text after the
/// version as the type.
pub fn write_init(out: &mut impl Write, payload_type: &str) -> io::Result<()> {
    writeln!(out, "FIRE INIT 3.0 {payload_type}")
}

pub fn write_block(out: &mut impl Write, header: &Header, payload: &[u8]) -> io::Result<()> {
    let Header { id, parent, lib, timestamp_nanos } = header;
    let payload = base64_simd::STANDARD.encode_to_string(payload);
    write!(out, "FIRE BLOCK {} {} {} {} ", id.number, id.hash, parent.number, parent.hash)?;
    writeln!(out, "{lib} {timestamp_nanos} {payload}")
}
