//! Reads a Sign-In with Ethereum message, as in EIP-4361.

use alloy_primitives::Address;
use jiff::Timestamp;

const GREETING: &str = " wants you to sign in with your Ethereum account:";

#[derive(Debug, PartialEq, Eq)]
pub struct SignIn<'a> {
    pub domain: &'a str,
    pub wallet: Address,
    pub nonce: &'a str,
}

/// Parses a message. It also fails if the message has expired at `now`, or is not valid yet.
pub fn parse(message: &str, now: Timestamp) -> Result<SignIn<'_>, &'static str> {
    const MALFORMED: &str = "the message is not in the form of EIP-4361";
    // The fields follow the last empty line, so a statement cannot pass for one.
    let (top, fields) = message.rsplit_once("\n\n").ok_or(MALFORMED)?;
    let mut top = top.split('\n');
    let origin = top.next().and_then(|line| line.strip_suffix(GREETING)).ok_or(MALFORMED)?;
    let wallet = top.next().and_then(|line| line.parse().ok()).ok_or(MALFORMED)?;

    let mut lines = fields.split('\n').peekable();
    let mut field = |name: &str| {
        let value = lines.peek()?.strip_prefix(name)?.strip_prefix(": ")?;
        lines.next().and(Some(value))
    };
    let [uri, version, chain_id, nonce, issued_at, expires_at, not_before] =
        ["URI", "Version", "Chain ID", "Nonce", "Issued At", "Expiration Time", "Not Before"]
            .map(&mut field);
    field("Request ID");
    let time =
        |text: Option<&str>| text.map(str::parse::<Timestamp>).transpose().map_err(|_| MALFORMED);
    let is_whole =
        uri.and(chain_id).is_some() && version == Some("1") && time(issued_at)?.is_some();
    if !is_whole || lines.next().is_some_and(|line| line != "Resources:") {
        return Err(MALFORMED);
    }
    if time(expires_at)?.is_some_and(|at| at <= now) || time(not_before)?.is_some_and(|at| at > now)
    {
        return Err("the message has expired, or is not valid yet");
    }
    let domain = origin.split_once("://").map_or(origin, |(_, domain)| domain);
    if domain.contains(['@', '/', ' ']) {
        return Err(MALFORMED);
    }
    Ok(SignIn { domain, wallet, nonce: nonce.ok_or(MALFORMED)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(statement: &str, more: &str) -> String {
        format!(
            "https://node.example{GREETING}\n{}\n\n{statement}\nURI: https://node.example\nVersion: 1\n\
             Chain ID: 1\nNonce: abcdefgh\nIssued At: 2030-01-01T00:00:00Z{more}",
            Address::ZERO
        )
    }

    #[test]
    fn a_statement_cannot_stand_in_for_a_field() {
        let expected = SignIn { domain: "node.example", wallet: Address::ZERO, nonce: "abcdefgh" };
        for text in
            [message("", ""), message("Nonce: other\n", "\nResources:\n- https://a.example")]
        {
            assert_eq!(parse(&text, Timestamp::UNIX_EPOCH).as_ref(), Ok(&expected));
        }
    }

    #[test]
    fn its_own_times_and_form_are_checked() {
        let now = "2030-01-01T12:00:00Z".parse().unwrap();
        assert!(parse(&message("", "\nExpiration Time: 2030-01-02T00:00:00Z"), now).is_ok());
        for more in [
            "\nExpiration Time: 2030-01-01T01:00:00Z",
            "\nNot Before: 2030-01-02T00:00:00Z",
            "\nExpiration Time: soon",
            "\nNonce: second",
        ] {
            assert!(parse(&message("", more), now).is_err(), "{more}");
        }
        assert!(
            parse(
                &message("", "").replace("node.example wants", "localhost:1@a.example wants"),
                now
            )
            .is_err()
        );
    }
}
