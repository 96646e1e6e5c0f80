//! Makes outside text safe to put in a log line, a terminal or an error message.

const EXCERPT_LEN: usize = 80;

/// The bytes as one line of text, with control characters escaped.
pub fn printable(bytes: &[u8]) -> String {
    let mut line = String::with_capacity(bytes.len());
    for c in String::from_utf8_lossy(bytes).chars() {
        if c.is_control() && c != '\t' {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    line
}

/// The start of the bytes, in quotes.
pub fn excerpt(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref();
    let more = if bytes.len() > EXCERPT_LEN { "…" } else { "" };
    format!("\"{}{more}\"", printable(&bytes[..bytes.len().min(EXCERPT_LEN)]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_cannot_forge_a_line_or_drive_a_terminal() {
        assert_eq!(printable(b"a\r\nb\x1b[2J\xff\tc"), "a\\r\\nb\\u{1b}[2J\u{fffd}\tc");
    }

    #[test]
    fn an_excerpt_is_bounded() {
        assert_eq!(excerpt("x".repeat(81)), format!("\"{}…\"", "x".repeat(80)));
    }
}
