//! Writes each stream's lines to its `Sink`, in the log's format or unchanged.

use std::io;
use std::sync::Arc;

use jiff::Timestamp;
use nix::sys::stat::fstat;

use super::format::Formatter;
use super::inbox::{OwnLine, Speech};
use super::lines::{Batch, as_records};
use super::shared::Shared;
use super::{Destination, Format, Level, LogSettings, Output, Sink, StreamKind, Voice};

/// A batch is written out at once when it reaches this size.
pub(super) const BATCH_BYTES: usize = 48 * 1024;

pub(super) struct Writer {
    shared: Arc<Shared>,
    formatter: Formatter,
    is_plain: bool,
    is_copied: bool,
    /// Indexed by `OutletName`.
    outlets: [(Output, Batch); 3],
    log: OutletName,
    /// The outlet for stderr. It is `Stdout` if the two are one file, as on a terminal, so that their lines do not mix.
    stderr: OutletName,
}

#[derive(Clone, Copy, PartialEq)]
enum OutletName {
    Stdout,
    Stderr,
    File,
}

impl Writer {
    pub fn new(shared: Arc<Shared>) -> Self {
        let [stdout, stderr] =
            [fstat(io::stdout()), fstat(io::stderr())].map(|stat| stat.map(|stat| (stat.st_dev, stat.st_ino)));
        Self {
            shared,
            formatter: Formatter::new(&LogSettings::default(), false),
            is_plain: false,
            is_copied: false,
            outlets: [Output::stdout(), Output::stderr(), Output::stdout()].map(|output| (output, Batch::default())),
            log: OutletName::Stdout,
            stderr: if stdout == stderr { OutletName::Stdout } else { OutletName::Stderr },
        }
    }

    pub fn configure(&mut self, settings: &LogSettings, output: Output) {
        self.flush();
        self.formatter = Formatter::new(settings, super::use_colour(output.is_terminal()));
        self.is_copied = settings.is_copied;
        self.is_plain = settings.format == Format::Plain;
        self.outlets[OutletName::File as usize].0 = output;
        self.log = match settings.destination {
            Destination::Stdout => OutletName::Stdout,
            Destination::Stderr => self.stderr,
            Destination::File { .. } => OutletName::File,
        };
    }

    pub fn reopen(&mut self) {
        self.outlets[OutletName::File as usize].0.reopen();
    }

    /// Whether lines to `sink` are formatted as log records, which have a lower limit on their length.
    pub fn stamps(&self, sink: &Sink) -> bool {
        matches!(sink, Sink::Log | Sink::Withheld(_)) && !self.is_plain
    }

    fn log_of(&self, stream: StreamKind) -> usize {
        let is_apart = self.is_plain && self.log == OutletName::Stdout && stream == StreamKind::Stderr;
        (if is_apart { self.stderr } else { self.log }) as usize
    }

    /// `follows_part` says that what the stream gave last did not end in a newline.
    pub fn lines(&mut self, lines: &[u8], voice: &Voice, sink: &Sink, follows_part: bool) {
        let is_logged = match sink {
            _ if lines.is_empty() => return,
            Sink::Nowhere => return,
            Sink::Withheld(withheld) => return withheld.keep(voice, &as_records(lines, follows_part)),
            Sink::Log => true,
            Sink::Console { stream, is_logged } => {
                let outlet = if *stream == StreamKind::Stderr { self.stderr } else { OutletName::Stdout };
                self.outlets[outlet as usize].1.add_unchanged(voice, lines, follows_part);
                *is_logged
            }
            Sink::File { file, is_logged } => {
                file.add(voice, lines, follows_part);
                *is_logged
            }
        };
        self.record(lines, voice, is_logged.then_some(Level::Info), follows_part);
    }

    pub fn speech(&mut self, Speech { voice, level, lines }: &Speech) {
        self.record(lines, voice, Some(*level), false);
    }

    /// Keeps the lines in the tail that `pilotlight logs` shows, and also logs them if `level` is given.
    fn record(&mut self, lines: &[u8], voice: &Voice, level: Option<Level>, follows_part: bool) {
        let (time, records) = (Timestamp::now(), as_records(lines, follows_part));
        if !records.is_empty() {
            self.shared.tails().record(&voice.speaker, time, voice.pid, &records);
        }
        let batch = &mut self.outlets[self.log_of(voice.stream)].1;
        match level.filter(|level| self.shared.shows(*level)) {
            Some(_) if self.is_plain => batch.add_unchanged(voice, lines, follows_part),
            Some(level) if !records.is_empty() => {
                self.formatter.job_lines(batch.at_line_start(), &records, time, level, voice)
            }
            Some(_) | None => {}
        }
        if self.outlets.iter().any(|(_, batch)| batch.bytes.len() >= BATCH_BYTES) {
            self.flush();
        }
    }

    pub fn own(&mut self, line: &OwnLine) {
        let outlet = if line.is_aside && self.log == OutletName::Stdout {
            self.stderr as usize
        } else {
            self.log_of(StreamKind::Stderr)
        };
        let batch = &mut self.outlets[outlet].1;
        self.formatter.own_line(batch.at_line_start(), line);
    }

    pub fn flush(&mut self) {
        if let (true, [(_, stdout), _, (_, file)]) = (self.is_copied, &mut self.outlets)
            && !file.bytes.is_empty()
        {
            stdout.at_line_start().extend_from_slice(&file.bytes);
        }
        for (output, batch) in &mut self.outlets {
            output.write(&batch.bytes);
            batch.bytes.clear();
            batch.bytes.shrink_to(8 * BATCH_BYTES);
        }
    }
}
