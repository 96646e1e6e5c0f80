//! blocklog beside other Firehose software: as graph-node's provider, as the writer of files for
//! firehose-core, and as the client of a server that behaves like firehose-core.

mod cursors;
mod export;
mod graph_node;
mod ranges;
mod source;
mod subgraphs;
mod upstream;

use base64_simd::URL_SAFE;
use crypto_secretbox::{KeyInit, XSalsa20Poly1305, aead::Aead};

use crate::{
    filters::client::any,
    harness::{
        Home, Node,
        evm::{
            self,
            firehose::{Request, Response},
            transform::{CombinedFilter, LogFilter},
        },
    },
};

const KEY: [u8; 32] =
    alloy_primitives::hex!("7bfcacee257409099edd2bb6a442638b559a80bfbfc0b9acdea0d8344b10eb00");
const NONCE: [u8; 24] = alloy_primitives::hex!("261554c45ab9b752abad4f19c242605702d55a0d91616a1b");

/// The cursor that firehose-core would give out for this text.
fn seal(text: &str) -> String {
    let sealed = XSalsa20Poly1305::new(&KEY.into()).encrypt(&NONCE.into(), text.as_bytes());
    URL_SAFE.encode_to_string(sealed.unwrap())
}

/// The text that firehose-core would read in this cursor.
fn unseal(cursor: &str) -> Option<String> {
    let sealed = URL_SAFE.decode_to_vec(cursor).ok()?;
    let text = XSalsa20Poly1305::new(&KEY.into()).decrypt(&NONCE.into(), &sealed[..]);
    String::from_utf8(text.ok()?).ok()
}

/// A node that has stored these lines, in segments of 8, and is ready for more.
fn node_with(home: &Home, init: &str, lines: &str, flags: &str) -> Node {
    home.write("in", format!("{init}{lines}"));
    home.run("backfill --segment-size 8 in");
    let mut node = home.serve(&format!("--stdin {flags}"));
    node.feed(init);
    node
}

fn range(start_block_num: i64, stop_block_num: u64) -> Request {
    Request { start_block_num, stop_block_num, ..Default::default() }
}

/// The transforms for the logs of one contract.
fn logs_of(contract: u64) -> Vec<prost_types::Any> {
    let log_filters =
        vec![LogFilter { addresses: vec![evm::address(contract)], ..Default::default() }];
    vec![any("CombinedFilter", CombinedFilter { log_filters, ..Default::default() })]
}

/// Each response as its number, after `+` for NEW, `-` for UNDO or `!` for FINAL.
fn steps(responses: &[Response]) -> String {
    let step = |response: &Response| {
        let sign = ["?", "+", "-", "!"][response.step as usize];
        format!("{sign}{}", response.metadata.as_ref().unwrap().num)
    };
    responses.iter().map(step).collect::<Vec<_>>().join(" ")
}
