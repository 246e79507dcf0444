//! Shows a command's progress for each instance: in place on a terminal, and as plain lines elsewhere.

use super::screen::{Screen, Tone};
use super::{CliResult, Failure, complain, print};
use crate::api::{Conclusion, Progress, Release, Stage};
use crate::logs::printable;

pub(super) struct Display<'a> {
    job: &'a str,
    screen: Screen,
    /// The release and the index of each line on the screen, from the top.
    rows: Vec<(Release, u32)>,
}

impl<'a> Display<'a> {
    pub fn new(job: &'a str, screen: Screen) -> Self {
        Self { job, screen, rows: Vec::new() }
    }

    pub fn show(&mut self, progress: &Progress) -> CliResult {
        let job = printable(self.job);
        match progress {
            Progress::Instance { release, index, port, stage, open } => {
                let tone = match stage {
                    Stage::Ready => Tone::Good,
                    Stage::Stopped => Tone::Dim,
                    _ => Tone::Doubtful,
                };
                let port = port.map(|port| format!(" (port {port})")).unwrap_or_default();
                let subject = format!("{job}: {release} instance {index}{port} ");
                let open = open.map(|open| format!(", {open}")).unwrap_or_default();
                // A wrapped line would throw off the count of rows, so clear `size` to stop updating in place.
                self.screen
                    .size
                    .take_if(|(columns, _)| subject.chars().count() + stage.name().len() + open.len() >= *columns);
                let line = subject + &self.screen.paint(stage.name(), tone) + &open;
                print(self.place((*release, *index), line))
            }
            Progress::Waiting { message } => {
                // This line is not counted in `rows`, so the earlier lines can no longer be updated in place.
                self.rows.clear();
                print(format!("{job}: {}\n", printable(message)))
            }
            Progress::Result { message, .. } if progress.is_success() => {
                print(format!("{job}: {}\n", printable(message)))
            }
            Progress::Result { status, message, logs } => {
                let label = if matches!(status, Conclusion::TimedOut | Conclusion::Crashed) {
                    format!("{status}: ")
                } else {
                    String::new()
                };
                // A configuration error spans several lines, so escape each line separately to keep the breaks.
                let message: Vec<_> =
                    message.strip_prefix("error: ").unwrap_or(message).lines().map(printable).collect();
                complain(format_args!("error: {job}: {label}{}", message.join("\n")));
                if !logs.is_empty() {
                    complain(if *status == Conclusion::Error {
                        "Its last lines were:"
                    } else {
                        "The last lines of that instance were:"
                    });
                }
                for line in logs.iter() {
                    complain(format_args!("  {}", printable(&line.replace('\t', " "))));
                }
                Err(Failure::Reported)
            }
        }
    }

    /// Returns the output that overwrites the instance's previous line if that is still on the screen, and otherwise
    /// appends `line`.
    fn place(&mut self, instance: (Release, u32), line: String) -> String {
        let reach = self
            .screen
            .size
            .filter(|_| self.screen.is_terminal && std::env::var_os("TERM").is_none_or(|term| term != "dumb"))
            .map_or(0, |(_, rows)| rows);
        match self.rows.iter().rev().take(reach.saturating_sub(1)).position(|row| *row == instance) {
            Some(above) => format!("\x1b[{up}A\r\x1b[K{line}\x1b[{up}B\r", up = above + 1),
            None => {
                self.rows.push(instance);
                line + "\n"
            }
        }
    }
}
