//! Colour, width and columns for output that people read.

use std::io::IsTerminal;

use crate::logs::{printable, use_colour};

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
            size: is_terminal.then(|| crate::process::terminal::size().unwrap_or((80, 24))),
        }
    }

    /// All text passes through here, so that none from a job can move the cursor.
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

    /// One line for each row, with the cells of a column under one another.
    pub fn columns(&self, rows: &[Vec<Cell>]) -> Vec<String> {
        let length = |text: &str| printable(text).chars().count();
        let width = |column: usize| {
            rows.iter().filter_map(|row| row.get(column)).map(|(text, _)| length(text)).max().unwrap_or(0)
        };
        let widths: Vec<usize> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
        let padded =
            |((text, tone), width): (&Cell, &usize)| self.paint(text, *tone) + &" ".repeat(width + 2 - length(text));
        rows.iter().map(|row| row.iter().zip(&widths).map(padded).collect::<String>().trim_end().to_owned()).collect()
    }

    /// The text as indented lines, broken between words to fit the terminal.
    pub fn wrap(&self, text: &str, indent: &str, tone: Tone) -> String {
        let room = self.size.map_or(usize::MAX, |(columns, _)| columns.saturating_sub(indent.chars().count()).max(20));
        let mut lines = vec![String::new()];
        for word in printable(text).split(' ') {
            match lines.last_mut() {
                Some(line) if line.is_empty() => line.push_str(word),
                Some(line) if line.chars().count() + word.chars().count() < room => *line += &format!(" {word}"),
                _ => lines.push(word.to_owned()),
            }
        }
        let hanging = " ".repeat(indent.chars().count());
        let indents = std::iter::once(indent).chain(std::iter::repeat(&*hanging));
        lines.iter().zip(indents).map(|(line, indent)| format!("{indent}{}\n", self.paint(line, tone))).collect()
    }
}
