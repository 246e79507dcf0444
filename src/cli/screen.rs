//! Colour, width and columns for output that people read.

use std::io::IsTerminal;

use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::logs::{printable, use_colour};

/// Spaces between two columns.
const GAP: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tone {
    Plain,
    Bold,
    Dim,
    Good,
    Doubtful,
    Bad,
}

#[derive(Clone, Copy)]
pub(super) struct Screen {
    pub is_terminal: bool,
    pub colour: bool,
    /// Columns and rows. Without a terminal nothing is wrapped.
    pub size: Option<(usize, usize)>,
}

pub(super) type Cell = (String, Tone);

impl Screen {
    pub fn of_stdout() -> Self {
        let is_terminal = std::io::stdout().is_terminal();
        Self {
            is_terminal,
            colour: use_colour(is_terminal),
            size: is_terminal.then(|| crate::system::process::terminal::size().unwrap_or((80, 24))),
        }
    }

    /// Colours the text and escapes its control characters. All text passes through here, so that a job's output cannot
    /// move the cursor.
    pub fn paint(&self, text: &str, tone: Tone) -> String {
        let code = match tone {
            _ if !self.colour || text.is_empty() => return printable(text).into_owned(),
            Tone::Plain => return printable(text).into_owned(),
            Tone::Bold => "1",
            Tone::Dim => "2",
            Tone::Good => "32",
            Tone::Doubtful => "33",
            Tone::Bad => "31",
        };
        format!("\x1b[{code}m{}\x1b[0m", printable(text))
    }

    /// Aligns the cells in columns. A first cell that would push its row off the terminal gets a line to itself.
    pub fn columns(&self, rows: &[Vec<Cell>]) -> Vec<String> {
        let length = |text: &str| printable(text).chars().count();
        let width = |column: usize, room: usize| {
            let lengths = rows.iter().filter_map(|row| row.get(column)).map(|(text, _)| length(text));
            lengths.filter(|length| *length <= room).max().unwrap_or(0) + GAP
        };
        let mut widths: Vec<usize> =
            (1..rows.iter().map(Vec::len).max().unwrap_or(0)).map(|column| width(column, usize::MAX)).collect();
        let taken: usize = widths.iter().sum();
        widths.insert(0, width(0, self.size.map_or(usize::MAX, |(columns, _)| columns.saturating_sub(taken).max(20))));
        let padded = |((text, tone), width): (&Cell, &usize)| match width.checked_sub(length(text) + GAP) {
            Some(spare) => self.paint(text, *tone) + &" ".repeat(spare + GAP),
            None => format!("{}\n{}", self.paint(text, *tone), " ".repeat(*width)),
        };
        rows.iter().map(|row| row.iter().zip(&widths).map(padded).collect::<String>().trim_end().to_owned()).collect()
    }

    /// The text as indented lines, broken between words to fit the terminal.
    pub fn wrap(&self, text: &str, indent: &str, tone: Tone) -> String {
        self.hang(indent, indent.chars().count(), text, tone)
    }

    /// The cells followed by the text, which wraps with a hanging indent.
    pub fn entry(&self, cells: &[Cell], text: &str) -> String {
        let lead: String = cells.iter().map(|(text, tone)| self.paint(text, *tone) + " ").collect();
        let width = cells.iter().map(|(text, _)| printable(text).chars().count() + 1).sum();
        self.hang(&lead, width, text, Tone::Plain)
    }

    fn hang(&self, lead: &str, width: usize, text: &str, tone: Tone) -> String {
        let room = self.size.map_or(usize::MAX, |(columns, _)| columns.saturating_sub(width).max(20));
        let (text, hanging) = (printable(text), " ".repeat(width));
        let indents = std::iter::once(lead).chain(std::iter::repeat(&*hanging));
        let line = |(line, indent)| format!("{indent}{}", self.paint(line, tone)).trim_end().to_owned() + "\n";
        fold(&text, room).into_iter().zip(indents).map(line).collect()
    }

    /// Formats the time: short and local on a terminal, and otherwise in UTC with milliseconds.
    pub fn time(&self, time: Timestamp) -> Cell {
        let text = match self.is_terminal {
            true => time
                .to_zoned_datetime(TimeZone::try_system().unwrap_or(TimeZone::UTC))
                .strftime("%b %d %H:%M:%S")
                .to_string(),
            false => format!("{time:.3}"),
        };
        (text, Tone::Dim)
    }
}

/// Lines of at most `room` characters, which end between words where they can.
fn fold(mut text: &str, room: usize) -> Vec<&str> {
    let mut lines = Vec::new();
    while let Some((limit, next)) = text.char_indices().nth(room) {
        let gap = text[..limit + next.len_utf8()].rfind(' ').filter(|gap| !text[..*gap].trim().is_empty());
        let (line, rest) = text.split_at(gap.unwrap_or(limit));
        lines.push(line);
        text = rest.trim_start();
    }
    lines.extend((lines.is_empty() || !text.is_empty()).then_some(text));
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn folding_keeps_indentation_and_cuts_only_a_word_that_fits_no_line() {
        assert_eq!(fold("  one two three", 9), ["  one two", "three"]);
        assert_eq!(fold("a ééééééé", 5), ["a", "ééééé", "éé"]);
        assert_eq!(fold("", 5), [""]);
    }
}
