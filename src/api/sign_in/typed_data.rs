//! The sign-in challenge as EIP-712 typed data. Its names are fixed by the chain API's clients:
//! `target_golem_address` is the address that identifies this node.

use alloy_primitives::{Address, B256};
use alloy_sol_types::{Eip712Domain, SolStruct, eip712_domain, sol};
use serde_json::{Value, json};

const DOMAIN: Eip712Domain = eip712_domain! { name: "blocklog", version: "1", };

sol! {
    struct CladeChallenge {
        string nonce;
        address target_golem_address;
    }
}

/// Returns the challenge in the form that a wallet's `eth_signTypedData_v4` takes.
pub fn to_json(nonce: &str, target: Address) -> Value {
    json!({
        "types": {
            (Eip712Domain::NAME): members(&DOMAIN.encode_type()),
            (CladeChallenge::NAME): members(&CladeChallenge::eip712_root_type()),
        },
        "primaryType": CladeChallenge::NAME,
        "domain": {"name": DOMAIN.name, "version": DOMAIN.version},
        "message": {"nonce": nonce, "target_golem_address": target.to_string()},
    })
}

/// Returns the hash that a wallet signs for that challenge.
pub fn signing_hash(nonce: &str, target: Address) -> B256 {
    CladeChallenge { nonce: nonce.to_owned(), target_golem_address: target }
        .eip712_signing_hash(&DOMAIN)
}

/// Lists the members of an encoded type such as `Name(string a,address b)`, so that what the wallet
/// is shown cannot differ from what is hashed.
fn members(encoded_type: &str) -> Value {
    let members = encoded_type.split(['(', ',', ')']).filter_map(|member| member.split_once(' '));
    members.map(|(kind, name)| json!({"name": name, "type": kind})).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wallet_is_shown_the_types_that_clients_expect() {
        let typed_data = to_json("abc", Address::ZERO);
        let member = |name, kind| json!({"name": name, "type": kind});
        let types = json!({
            "EIP712Domain": [member("name", "string"), member("version", "string")],
            "CladeChallenge": [member("nonce", "string"), member("target_golem_address", "address")],
        });
        assert_eq!(typed_data["types"], types);
        assert_eq!(typed_data["domain"], json!({"name": "blocklog", "version": "1"}));
    }
}
