//! Columns that line up, whatever script the names are in.

use anstyle::{AnsiColor, Style};
use unicode_width::UnicodeWidthStr;

use crate::serve::display;

pub const PLAIN: Style = Style::new();
pub const BOLD: Style = Style::new().bold();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const WARNING: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

pub fn paint(style: Style, text: &str) -> String {
    format!("{style}{}{style:#}", display::printable(text))
}

/// Lines of a table. The columns from `first_number` on are set to the right.
pub fn lines(
    headings: &[&str],
    first_number: usize,
    rows: Vec<Vec<(Style, String)>>,
) -> Vec<String> {
    let mut all = vec![headings.iter().map(|heading| (BOLD, heading.to_string())).collect()];
    all.extend(rows);
    let width = |text: &str| display::printable(text).width();
    let widest = |column: usize| all.iter().map(|row| width(&row[column].1)).max().unwrap_or(0);
    let widths: Vec<_> = (0..headings.len()).map(widest).collect();
    let line = |row: &Vec<(Style, String)>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, ((style, text), room))| {
            let (text, padding) = (paint(*style, text), " ".repeat(room - width(text)));
            if column < first_number { text + &padding } else { padding + &text }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_string()
    };
    all.iter().map(line).collect()
}

/// Breaks prose into lines that fit an ordinary terminal. A line that starts with a space is a
/// command, and stays whole.
pub fn wrap(text: &str) -> Vec<String> {
    const WIDTH: usize = 76;
    let mut lines = Vec::new();
    for paragraph in text.lines().map(display::printable) {
        if paragraph.starts_with(' ') {
            lines.push(paragraph);
            continue;
        }
        let mut line = String::new();
        for word in paragraph.split(' ') {
            let in_code = line.matches('`').count() % 2 == 1;
            if !line.is_empty() && !in_code && line.width() + 1 + word.width() > WIDTH {
                lines.push(std::mem::take(&mut line));
            } else if !line.is_empty() {
                line.push(' ');
            }
            line += word;
        }
        lines.push(line);
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_letters_and_colour_do_not_shift_columns() {
        let rows = vec![
            vec![(BAD, "磁盘".into()), (PLAIN, "7".into())],
            vec![(PLAIN, "é".into()), (PLAIN, "1234".into())],
        ];
        let plain =
            anstream::adapter::strip_str(&lines(&["A", "N"], 1, rows).join("\n")).to_string();
        assert_eq!(plain, "A        N\n磁盘     7\né     1234");
    }

    #[test]
    fn commands_are_never_broken() {
        let long = "word ".repeat(20);
        let lines = wrap(&format!("{long}`{long}`\n  {long}"));
        assert_eq!(lines.len(), 3);
        assert!(lines[0].len() <= 76 && lines[1].contains(&long) && lines[2].contains(&long));
    }
}
