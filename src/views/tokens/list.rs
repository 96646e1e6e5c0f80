//! Reads files in the Token Lists format.

use std::{fs::File, io::Read, path::Path};

use alloy_primitives::Address;
use serde::Deserialize;

const MAX_BYTES: u64 = 64 << 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ListedToken {
    /// With `None`, the entry is for whichever chain is given it.
    pub chain_id: Option<u64>,
    pub address: Address,
    pub symbol: String,
    pub decimals: u8,
}

#[derive(Debug, thiserror::Error)]
pub enum ListError {
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("it is larger than the limit of {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    #[error("it is UTF-16 or not text at all. Save it as UTF-8")]
    NotText,
    #[error(
        r#"{0}. A token list is {{"tokens": [{{"chainId": 1, "address": "0x…", "symbol": "USDC", "decimals": 6}}]}}"#
    )]
    Malformed(serde_json::Error),
    #[error("the address of token number {0} has {1} hex digits, and not 40")]
    Address(usize, usize),
}

#[derive(Deserialize)]
struct List {
    tokens: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entry {
    chain_id: u64,
    address: String,
    symbol: String,
    decimals: u8,
}

pub fn read(path: &Path) -> Result<Vec<ListedToken>, ListError> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_BYTES { Err(ListError::TooLarge) } else { parse(&bytes) }
}

fn parse(bytes: &[u8]) -> Result<Vec<ListedToken>, ListError> {
    if bytes.contains(&0) {
        return Err(ListError::NotText);
    }
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    let list: List = serde_json::from_slice(bytes).map_err(ListError::Malformed)?;
    let mut tokens = Vec::new();
    for (number, Entry { chain_id, address, symbol, decimals }) in (1..).zip(list.tokens) {
        let text = address.trim().to_ascii_lowercase();
        let digits =
            text.strip_prefix("0x").map(|it| it.bytes().filter(u8::is_ascii_hexdigit).count());
        match (text.parse(), digits) {
            (Ok(address), _) => {
                tokens.push(ListedToken { chain_id: Some(chain_id), address, symbol, decimals });
            }
            (_, Some(count @ ..48)) => return Err(ListError::Address(number, count)),
            // Lists also have tokens of chains that are not EVM chains, with longer addresses.
            _ => {}
        }
    }
    Ok(tokens)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(addresses: &[&str]) -> String {
        let entry = |it| format!(r#"{{"chainId":1,"address":"{it}","symbol":"A","decimals":6}}"#);
        format!(r#"{{"tokens":[{}]}}"#, Vec::from_iter(addresses.iter().map(entry)).join(",\r\n"))
    }

    #[test]
    fn a_byte_order_mark_and_the_tokens_of_other_kinds_of_chain_are_passed_over() {
        let (own, long) = (format!("0X{}", "Ab".repeat(20)), format!("0x{}", "12".repeat(32)));
        let text = format!("\u{feff}{}", list(&["So1111", &own, &long]));
        let tokens = parse(text.as_bytes()).unwrap();
        assert_eq!(
            Vec::from_iter(tokens.iter().map(|it| it.address)),
            [Address::repeat_byte(0xab)]
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, cause) in [
            (list(&["x", &format!("0x{}", "a".repeat(39))]), "token number 2 has 39 hex digits"),
            (list(&["x"]).replace(":6", ":256"), "expected u8 at line 1"),
            (list(&["x"]).replace("chainId", "chain"), "missing field `chainId`"),
            ("{\0}\0".to_owned(), "UTF-16"),
            (String::new(), "A token list is"),
        ] {
            let error = parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
