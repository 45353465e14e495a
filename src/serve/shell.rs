//! Shell commands that messages suggest, quoted so that they can be pasted as they stand.

use std::borrow::Cow;
use std::path::Path;

use super::display;

/// Quotes one word, if the shell needs that.
pub fn quote(word: &str) -> Cow<'_, str> {
    // Shown raw they would drive the terminal, and spelt out in plain quotes they would be other text.
    if word.contains(display::is_unsafe) {
        let spell = |byte: u8| match byte {
            b' '..=b'~' if !b"'\\!".contains(&byte) => char::from(byte).to_string(),
            _ => format!("\\{byte:03o}"),
        };
        return format!("$'{}'", word.bytes().map(spell).collect::<String>()).into();
    }
    // Only a NUL cannot be quoted, and no name or path holds one.
    shlex::try_quote(word).unwrap_or(Cow::Borrowed("''"))
}

/// A shell command that runs `words` as they stand.
pub fn command<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    words.into_iter().map(|word| quote(word.as_ref()).into_owned()).collect::<Vec<_>>().join(" ")
}

/// Builds `csraid` command lines for one target, with `--socket` where that is needed.
#[derive(Clone, Debug, Default)]
pub struct CommandLines {
    /// `None` if it is the socket that a command uses by default.
    socket: Option<String>,
}

impl CommandLines {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_commands_back_word_for_word() {
        let commands = CommandLines { socket: Some("/tmp/my dir/s".into()) };
        let line = commands.line("add", &["it's $(x)", "-é;"], &["--wait"]);
        assert_eq!(
            shlex::split(&line).unwrap(),
            ["csraid", "add", "--wait", "--socket", "/tmp/my dir/s", "--", "it's $(x)", "-é;"]
        );
        assert_eq!(CommandLines::default().line("scrub", &["tank"], &[]), "csraid scrub tank");
    }
}
