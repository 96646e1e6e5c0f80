//! Answers `Fetch.Block` and `EndpointInfo.Info`.

use prost_types::Any;
use tonic::Status;

use super::{
    block,
    pb::{
        InfoResponse, SingleBlockRequest, SingleBlockResponse, info_response::BlockIdEncoding,
        single_block_request::Reference,
    },
};
use crate::{
    block::BlockHash,
    chain::{Chain, PositionError, kind::RowsError},
    ingest::dbin,
    store::StoreError,
    wire::cursor::Cursor,
};

/// Returns the number of the block that a request asks for, or 0 if it names none.
pub fn number(request: &SingleBlockRequest) -> u64 {
    match &request.reference {
        Some(Reference::BlockNumber(by)) => by.num,
        Some(Reference::BlockHashAndNumber(by)) => by.num,
        Some(Reference::Cursor(by)) => Cursor::decode(&by.cursor).map_or(0, |it| it.block.number),
        None => 0,
    }
}

/// Looks up one block by its number, its number and hash, or a cursor. The last two also find
/// orphans. It blocks the thread.
pub fn block(chain: &Chain, request: SingleBlockRequest) -> Result<SingleBlockResponse, Status> {
    let transform = block::compile(chain, &request.transforms)?;
    let snapshot = chain.snapshot()?;
    let (number, found) = match request.reference {
        None => {
            return Err(Status::invalid_argument(
                "reference: give a number, a hash and number, or a cursor",
            ));
        }
        Some(Reference::BlockNumber(by)) if snapshot.meta.missing_from(by.num).is_some() => {
            (by.num, None)
        }
        Some(Reference::BlockNumber(by)) => {
            let found = snapshot.canonical_from(by.num)?.map(|found| found.block);
            (by.num, found.filter(|block| block.header.number() == by.num))
        }
        Some(Reference::BlockHashAndNumber(by)) => {
            match snapshot.locate(by.num, |hash| is_same(hash, &by.hash)) {
                Ok(id) => (by.num, snapshot.block(&id)?),
                Err(PositionError::Store(error)) => return Err(error.into()),
                Err(_) => (by.num, None),
            }
        }
        Some(Reference::Cursor(by)) => {
            let id = Cursor::decode(&by.cursor)?.block;
            (id.number, snapshot.block(&id)?)
        }
    };
    let found =
        found.ok_or_else(|| Status::not_found(format!("no such block {number} is stored")))?;
    let (payload, _) =
        block::payload(chain, &found, transform.as_deref()).map_err(|error| match error {
            RowsError::Store(StoreError::Absent(cause)) => Status::not_found(cause.to_string()),
            error => error.into(),
        })?;
    let block = Some(Any { type_url: dbin::type_url(chain), value: payload.into() });
    Ok(SingleBlockResponse { block, metadata: Some(block::metadata(&found.header)) })
}

fn hex_digits(hash: &str) -> Option<&str> {
    Some(hash.strip_prefix("0x").unwrap_or(hash))
        .filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

/// Whether two hashes are equal. Clients write hex with or without `0x`, and in either case.
fn is_same(stored: &BlockHash, asked: &str) -> bool {
    match (hex_digits(stored.as_str()), hex_digits(asked)) {
        (Some(stored), Some(asked)) => stored.eq_ignore_ascii_case(asked),
        _ => stored.as_str() == asked,
    }
}

/// Describes the chain for `EndpointInfo.Info`. It blocks the thread.
pub fn info(chain: &Chain) -> Result<InfoResponse, StoreError> {
    let mut info = InfoResponse { chain_name: chain.name().to_owned(), ..Default::default() };
    let snapshot = chain.snapshot()?;
    let (Some(first), Some(head)) = (snapshot.meta.first(), snapshot.recent(1)?.pop()) else {
        return Ok(info);
    };
    info.first_streamable_block_num = first.number();
    info.first_streamable_block_id = first.id.hash.to_string();
    info.set_block_id_encoding(encoding(head.header.id.hash.as_str()));
    info.block_features = chain.kind().block_features(chain, &head)?;
    Ok(info)
}

/// Guesses how a chain encodes its block ids from the characters in one hash.
fn encoding(hash: &str) -> BlockIdEncoding {
    let only = |others: &str| hash.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c));
    match hex_digits(hash) {
        Some(digits) if digits == hash => BlockIdEncoding::Hex,
        Some(_) => BlockIdEncoding::BlockIdEncoding0xHex,
        None if only("") && !hash.contains(['0', 'O', 'I', 'l']) => BlockIdEncoding::Base58,
        None if only("+/=") => BlockIdEncoding::Base64,
        None if only("-_=") => BlockIdEncoding::Base64url,
        None => BlockIdEncoding::Unset,
    }
}
