//! Writes commands for people to paste into a shell.
//!
//! A command must do the same wherever it is run, so each names its data folder by an absolute
//! path.

use std::path::Path;

/// The command line `blocklog ARGS` for the store in this folder. `args` must need no quoting.
pub fn command(args: &str, data_dir: &Path) -> String {
    let absolute = std::path::absolute(data_dir).unwrap_or_else(|_| data_dir.to_owned());
    format!("blocklog {args} --data-dir {}", quote(absolute.as_os_str().as_encoded_bytes()))
}

/// The bytes as one word of a shell command, on one line.
pub fn quote(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+:@%,=".contains(byte);
    match str::from_utf8(word) {
        Ok(text) if !text.is_empty() && word.iter().all(is_plain) => text.to_owned(),
        Ok(text) if !text.chars().any(char::is_control) => {
            format!("'{}'", text.replace('\'', r"'\''"))
        }
        _ => {
            let escape = |byte: &u8| match is_plain(byte) {
                true => char::from(*byte).to_string(),
                false => format!("\\{byte:03o}"),
            };
            format!("$'{}'", word.iter().map(escape).collect::<String>())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_word_as_the_same_bytes() {
        let words: [&[u8]; 6] = [
            b"/a/b-1",
            b"",
            b"a b;c",
            b"it's \"$HOME\" `x` \\",
            "données".as_bytes(),
            b"a\n1'\xff",
        ];
        for word in words {
            let script = format!("printf '[%s]' {}", quote(word));
            assert!(!script.contains('\n'));
            let output = std::process::Command::new("bash").args(["-c", &script]).output().unwrap();
            assert_eq!(output.stdout, [b"[", word, b"]"].concat());
        }
    }
}
