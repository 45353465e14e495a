//! From the bytes that an editor saved to text that is safe to parse.

use super::ConfigError;

pub const MAX_FILE_BYTES: usize = 1 << 20;
pub const MAX_DEPTH: usize = 16;

/// Replaces each byte that is not Unicode, and each control character. A comment may hold it.
/// A value may not, since guessing a code page could name the wrong file.
pub const UNREADABLE: char = char::REPLACEMENT_CHARACTER;

/// The file's text, with `\n` line ends.
pub fn decode(bytes: &[u8]) -> Result<String, ConfigError> {
    if bytes.len() > MAX_FILE_BYTES {
        return Err(ConfigError::new(
            None,
            "the file is over 1 MiB, the limit for a configuration; check that it is the right file",
        ));
    }
    let text = unicode(bytes).replace("\r\n", "\n").replace('\r', "\n");
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\x1a', '\0']);
    let mut clean = String::with_capacity(text.len());
    let mut indenting = true;
    for character in text.chars() {
        let character = match character {
            '\n' | '\t' => character,
            // Text copied from a web page is indented with no-break spaces.
            '\u{a0}' if indenting || clean.ends_with([':', '-', ',', '{', '[', ' ']) => ' ',
            // YAML would end a comment at these, though no editor shows a new line.
            '\u{2028}' | '\u{2029}' | '\u{fffe}' | '\u{ffff}' => UNREADABLE,
            _ if character.is_control() => UNREADABLE,
            _ => character,
        };
        indenting = character == '\n' || (indenting && character == ' ');
        clean.push(character);
    }
    check_brackets(&clean)?;
    Ok(clean)
}

/// Detects the encoding as the YAML specification does: by a byte-order mark, or else by where
/// the zero bytes of a first ASCII character lie.
fn unicode(bytes: &[u8]) -> String {
    let utf32 = |unit: fn([u8; 4]) -> u32| {
        let units = bytes.as_chunks().0.iter().map(|&chunk| unit(chunk));
        units.map(|code| char::from_u32(code).unwrap_or(UNREADABLE)).collect()
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().map(|&chunk| unit(chunk));
        char::decode_utf16(units).map(|character| character.unwrap_or(UNREADABLE)).collect()
    };
    match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    }
}

/// The parser's time grows with the square of the bracket depth, and it reads the whole document
/// before it applies any limit. So brackets are counted first, outside quotes and comments.
fn check_brackets(text: &str) -> Result<(), ConfigError> {
    let mut depth = 0usize;
    for (index, line) in text.lines().enumerate() {
        let (mut quote, mut previous, mut last_non_space) = (None, ' ', ':');
        let mut characters = line.chars().peekable();
        while let Some(character) = characters.next() {
            match (quote, character) {
                (Some('"'), '\\') => drop(characters.next()),
                (Some('\''), '\'') if characters.next_if_eq(&'\'').is_some() => {}
                (Some(open), _) if character == open => quote = None,
                (Some(_), _) => {}
                (None, '"' | '\'') if ":-,[{".contains(last_non_space) => quote = Some(character),
                (None, '#') if previous.is_whitespace() => break,
                (None, '[' | '{') => depth += 1,
                (None, ']' | '}') => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth > MAX_DEPTH {
                return Err(ConfigError::new(Some(index + 1), too_deep()));
            }
            previous = character;
            if !character.is_whitespace() {
                last_non_space = character;
            }
        }
    }
    Ok(())
}

pub fn too_deep() -> String {
    format!(
        "this is nested more than {MAX_DEPTH} levels deep; look for an unclosed bracket, \
         or an alias inside its own anchor"
    )
}
