//! Sizes, counts and commands as people read and paste them.

use std::borrow::Cow;
use std::path::Path;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A size to about three figures.
pub fn size(bytes: u64) -> String {
    let unit = bytes.max(1).ilog2() / 10;
    let scale = 1u64 << (10 * unit);
    let name = UNITS[unit as usize];
    if bytes.is_multiple_of(scale) || bytes / scale >= 100 {
        format!("{} {name}", bytes / scale)
    } else {
        format!("{:.1} {name}", bytes as f64 / scale as f64)
    }
}

/// A size that reads back as the same number.
pub fn exact_size(bytes: u64) -> String {
    match bytes.trailing_zeros() / 10 {
        unit @ 1..=5 => format!("{}{}", bytes >> (10 * unit), UNITS[unit as usize]),
        _ => bytes.to_string(),
    }
}

/// "1 block", "2 blocks".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A span of time in its two largest units.
pub fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds} s"),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
        _ => format!("{} {} h", count(seconds / 86_400, "day"), seconds % 86_400 / 3600),
    }
}

/// A state or mode, as the RPCs spell it.
pub fn variant(value: impl serde::Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().into()
}

/// Text from a disk or a target, with nothing in it that a terminal would act on.
pub fn printable(text: &str) -> String {
    let mut shown = String::new();
    for letter in text.chars() {
        if letter.is_control() {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// One word of a shell command.
pub fn quoted(word: &str) -> Cow<'_, str> {
    // Only a NUL cannot be quoted, and no name or path holds one.
    shlex::try_quote(word).unwrap_or(Cow::Borrowed("''"))
}

/// A shell command that runs `words` as they stand.
pub fn command<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    words.into_iter().map(|word| quoted(word.as_ref()).into_owned()).collect::<Vec<_>>().join(" ")
}

/// Writes `csraid` commands that reach one target.
#[derive(Clone, Debug, Default)]
pub struct Commands {
    /// `None` if a bare command finds the target.
    socket: Option<String>,
}

impl Commands {
    pub fn for_socket(socket: &Path) -> Self {
        let needed = socket != super::socket::for_client(None);
        Self { socket: needed.then(|| socket.to_string_lossy().into_owned()) }
    }

    pub fn line(&self, verb: &str, operands: &[&str], flags: &[&str]) -> String {
        let mut flags = flags.to_vec();
        flags.extend(self.socket.iter().flat_map(|socket| ["--socket", socket]));
        let words = if operands.iter().any(|operand| operand.starts_with('-')) {
            [&["csraid", verb][..], &flags, &["--"], operands].concat()
        } else {
            [&["csraid", verb][..], operands, &flags].concat()
        };
        command(words)
    }
}

/// The choice that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.chars().take(64).collect::<String>().to_lowercase();
    let scored = choices.into_iter().map(|choice| {
        let slips = strsim::damerau_levenshtein(&word, choice);
        let likeness = strsim::jaro_winkler(&word, choice);
        (if slips <= 1 { likeness.max(0.9) } else { likeness }, choice)
    });
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let shown = [0, 1023, 4096, 1536 * MIB, 250 * MIB + 1, u64::MAX].map(size);
        assert_eq!(shown, ["0 B", "1023 B", "4 KiB", "1.5 GiB", "250 MiB", "16.0 EiB"]);
        assert_eq!([0, 512, 1536 * MIB].map(exact_size), ["0", "512", "1536MiB"]);
    }

    #[test]
    fn durations() {
        let shown = [59, 61, 7260, 90_000].map(duration);
        assert_eq!(shown, ["59 s", "1 min 1 s", "2 h 1 min", "1 day 1 h"]);
    }

    #[test]
    fn a_shell_reads_commands_back_word_for_word() {
        let commands = Commands { socket: Some("/tmp/my dir/s".into()) };
        let line = commands.line("add", &["it's $(x)", "-é;"], &["--wait"]);
        assert_eq!(
            shlex::split(&line).unwrap(),
            ["csraid", "add", "--wait", "--socket", "/tmp/my dir/s", "--", "it's $(x)", "-é;"]
        );
        assert_eq!(Commands::default().line("scrub", &["tank"], &[]), "csraid scrub tank");
    }

    #[test]
    fn escapes_reach_no_terminal() {
        assert_eq!(printable("é\x1b[2J\n"), "é\\u{1b}[2J\\n");
    }

    #[test]
    fn slips_are_recognised() {
        let keys = ["name", "level", "strip", "members", "spares", "nqn"];
        for (slip, key) in [("stripe", "strip"), ("Level", "level"), ("qnn", "nqn")] {
            assert_eq!(nearest(slip, keys), Some(key));
        }
        assert_eq!(nearest("colour", keys), None);
    }
}
