//! DNA v1alpha2, through a client that writes each message as a line of text.

mod client;
mod cursors;
mod service;
mod streaming;

pub use self::client::{Client, channel, pb};
use crate::harness::{Home, Node, fire};

/// A node that holds blocks `m1` to `m{head}`, and is ready for more.
async fn node_with(home: &Home, flags: &str, head: u64, lib: u64) -> Node {
    let mut node = home.serve(&format!("--stdin {flags}"));
    node.feed(fire::INIT.to_owned() + &fire::main(1..=head, lib));
    node.wait_for("/head/number", head).await;
    node
}

fn cursor(order_key: u64, key: impl AsRef<[u8]>) -> Option<pb::Cursor> {
    Some(pb::Cursor { order_key, unique_key: key.as_ref().to_vec().into() })
}

pub fn after(number: u64, key: impl AsRef<[u8]>) -> pb::StreamDataRequest {
    pb::StreamDataRequest { starting_cursor: cursor(number, key), ..Default::default() }
}
