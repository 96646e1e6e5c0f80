//! A token's symbol, which is a stranger's text.

use alloy_sol_types::SolValue;

const MAX_CHARS: usize = 64;

/// Reads what `symbol()` returned: a string, or 32 bytes as in a few early tokens.
pub fn decode(returned: &[u8]) -> Option<String> {
    let bytes = match returned.len() {
        32 => returned.to_vec(),
        _ => alloy_primitives::Bytes::abi_decode(returned).ok()?.into(),
    };
    Some(clean(&String::from_utf8_lossy(&bytes))).filter(|symbol| !symbol.is_empty())
}

/// Shortens a symbol, and removes the characters that are invisible or that reorder the text around them.
pub fn clean(symbol: &str) -> String {
    let is_hidden = |c: &char| {
        c.is_control()
            || matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
            || matches!(c, '\u{2060}'..='\u{206f}' | '\u{feff}')
    };
    let text = String::from_iter(symbol.chars().filter(|c| !is_hidden(c)));
    String::from_iter(text.trim().chars().take(MAX_CHARS))
}

/// Returns a symbol as it stands in a pool's name: its letters and digits, in lower case.
pub fn in_name(symbol: &str) -> String {
    symbol.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

/// Returns a text that is equal for ASCII symbols that are easily taken for each other. A dollar sign may
/// be a prefix or stand for an S, so neither counts at the start.
pub fn likeness(symbol: &str) -> String {
    let alike = |c| match c {
        '0' => 'o',
        '1' | 'i' => 'l',
        '5' => 's',
        c => c,
    };
    let letters = in_name(&symbol.replace('$', "s").replace(['|', '!'], "l")).replace("vv", "w");
    letters.trim_start_matches('s').chars().map(alike).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_encodings_are_read_and_nothing_hidden_is_kept() {
        let mut word = [0; 32];
        word[..3].copy_from_slice(b"MKR");
        assert_eq!(decode(&word).unwrap(), "MKR");
        assert_eq!(decode(&" <b>\u{202e}US\u{200b}DC\n".abi_encode()).unwrap(), "<b>USDC");
        assert_eq!(decode(&"x".repeat(5000).abi_encode()).unwrap().len(), MAX_CHARS);
        assert_eq!([decode(&[]), decode(&[0; 32]), decode(&[0xff; 96])], [None, None, None]);
    }
}
