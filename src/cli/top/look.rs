//! Turns text into what this terminal can show: with or without colour, and with or without Unicode.

use ratatui::style::{Color, Style};
use ratatui::text::{Line, Span};

use crate::cli::screen::Tone;
use crate::logs::{printable, use_colour};

/// Lines are cut at this length, which is more than any window shows.
const LINE_BYTES: usize = 2048;

/// What the terminal can show.
#[derive(Clone, Copy)]
pub(super) struct Look {
    pub has_colour: bool,
    pub has_unicode: bool,
}

impl Look {
    pub fn of_environment() -> Self {
        let locale = ["LC_ALL", "LC_CTYPE", "LANG"]
            .iter()
            .find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()));
        Self {
            has_colour: use_colour(true),
            has_unicode: locale.is_some_and(|locale| locale.to_lowercase().replace('-', "").contains("utf8")),
        }
    }

    /// The text without its colours, and with every other control character spelt out.
    pub fn clean(self, text: &str) -> String {
        let mut parts = text[..text.floor_char_boundary(LINE_BYTES)].split("\x1b[");
        let first = parts.next().unwrap_or_default().to_owned();
        let plain = parts.fold(first, |plain, part| {
            match part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').strip_prefix('m') {
                Some(rest) => plain + rest,
                None => plain + "\x1b[" + part,
            }
        });
        printable(&plain.replace('\t', "    "))
            .chars()
            .map(|c| if c.is_ascii() || self.has_unicode { c } else { '?' })
            .collect()
    }

    /// Styles the text. All text passes through here, so that `clean` escapes its control characters.
    pub fn span(self, text: &str, tone: Tone) -> Span<'static> {
        let style = match tone {
            Tone::Bold => Style::new().bold(),
            _ if !self.has_colour => Style::new(),
            Tone::Plain => Style::new(),
            Tone::Dim => Style::new().dim(),
            Tone::Good => Style::new().fg(Color::Green),
            Tone::Doubtful => Style::new().fg(Color::Yellow),
            Tone::Bad => Style::new().fg(Color::Red),
        };
        Span::styled(self.clean(text), style)
    }

    pub fn line(self, text: &str, tone: Tone) -> Line<'static> {
        self.span(text, tone).into()
    }

    pub fn rule(self, title: &str, width: usize) -> Line<'static> {
        let dash = if self.has_unicode { "─" } else { "-" };
        vec![
            self.span(dash, Tone::Dim),
            self.span(&format!(" {title} "), Tone::Bold),
            self.span(&dash.repeat(width), Tone::Dim),
        ]
        .into()
    }
}
