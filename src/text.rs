//! Names come from operators, paths and disks. This keeps them from driving a terminal or a log.

/// A control character, or one that turns the text after it around.
pub fn is_unsafe(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, keeps_lines: bool, spell: impl Fn(char) -> String) -> String {
    let mut shown = String::new();
    for letter in text.chars() {
        if is_unsafe(letter) && !(keeps_lines && letter == '\n') {
            shown += &spell(letter);
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// Spells those out, so the result is one line.
pub fn printable(text: &str) -> String {
    escape(text, false, |letter| letter.escape_default().to_string())
}

/// The same for a message, which may have several lines.
pub fn printable_lines(text: &str) -> String {
    escape(text, true, |letter| letter.escape_default().to_string())
}

/// The same for JSON, which still reads back as it was. A JSON writer escapes only the first 32.
pub fn printable_json(json: &str) -> String {
    escape(json, true, |letter| format!("\\u{:04x}", u32::from(letter)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_reach_no_terminal() {
        let name = "é\x1b[2J\u{9b}\u{202e}\n";
        assert_eq!(printable(name), "é\\u{1b}[2J\\u{9b}\\u{202e}\\n");
        assert_eq!(printable_lines(name), "é\\u{1b}[2J\\u{9b}\\u{202e}\n");
        let json = printable_json(&serde_json::json!(name).to_string());
        assert!(!json.contains(is_unsafe));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), name);
    }
}
