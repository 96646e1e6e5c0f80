//! A request for a stream of blocks.

use super::pb::Request;
use crate::{api::grpc::frames::Encoding, wire::cursor::Cursor};

/// The request's message, with its cursor parsed and with what its metadata asks for.
pub struct StreamRequest {
    pub request: Request,
    pub cursor: Option<Cursor>,
    /// Whether the client is another blocklog, which wants to be told of finality.
    pub tells_finality: bool,
    /// The number from which a replica wants orphans too.
    pub orphans_from: Option<u64>,
    pub encoding: Encoding,
}
