//! Printing. Names and messages come from users, so nothing in them may act on the terminal.

use std::fmt::Write as _;
use std::io::{self, Write};

use serde::Serialize;

use super::logging;

/// Whether a terminal would obey the character, or reorder its neighbours, rather than show it.
fn acts_on_terminal(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The text with an escape in place of each character that would act on a terminal.
pub(crate) fn sanitized(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if acts_on_terminal(character) { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}

/// Indented JSON, in which such characters are escaped even where JSON allows them.
fn sanitized_json(value: &impl Serialize) -> anyhow::Result<String> {
    let mut shown = String::new();
    for character in serde_json::to_string_pretty(value)?.chars() {
        if acts_on_terminal(character) && character != '\n' {
            write!(shown, "\\u{:04x}", u32::from(character))?;
        } else {
            shown.push(character);
        }
    }
    Ok(shown)
}

/// Writes lines to standard output. A reader that has gone away, such as `head`, is not an error.
pub(super) fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{}", text.trim_end_matches('\n')) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// Writes a line to standard error, where a failure has nowhere to be reported.
pub(super) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Tells the user why the command failed.
pub(crate) fn report(error: &anyhow::Error) {
    let message = format!("{error:#}");
    if logging::is_json() {
        tracing::error!("{message}");
    } else {
        let lines: Vec<_> = message.lines().map(sanitized).collect();
        note(&format!("{} {}", console::style("error:").for_stderr().red().bold(), lines.join("\n")));
    }
}

/// Whether results are for a person or for a program.
#[derive(Clone, Copy)]
pub(super) struct Output {
    pub json: bool,
}

impl Output {
    /// Prints the value as JSON, or else the text, in which the caller has sanitized users' words.
    pub(super) fn show<T: Serialize>(self, value: &T, text: impl FnOnce(&T) -> String) -> anyhow::Result<()> {
        print(&if self.json { sanitized_json(value)? } else { text(value) })
    }

    /// Prints the value as JSON, or else one sentence.
    pub(super) fn say(self, value: &impl Serialize, sentence: &str) -> anyhow::Result<()> {
        self.show(value, |_| sanitized(sentence))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "é\u{1b}[2J\u{9b}31m\r\n\u{7f}\u{202e}";

    #[test]
    fn escapes_are_spelled_out() {
        assert_eq!(sanitized(HOSTILE), r"é\u{1b}[2J\u{9b}31m\r\n\u{7f}\u{202e}");
    }

    #[test]
    fn json_is_sanitized_and_keeps_its_meaning() {
        let json = sanitized_json(&HOSTILE).unwrap();
        assert!(!json.chars().any(acts_on_terminal), "{json}");
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), HOSTILE);
    }
}
