//! The formats of a log line.

use std::borrow::Cow;
use std::io::Write;

use jiff::Timestamp;
use wide::i8x16;

use super::inbox::OwnLine;
use super::{Format, Level, LogSettings, Voice, merge};

const OWN_NAME: &str = "pilotlight";
const WIDEST_NAME: usize = 24;
const PALETTE: [&str; 8] = ["36", "32", "35", "34", "96", "92", "95", "94"];

pub(crate) fn use_colour(is_terminal: bool) -> bool {
    is_terminal
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

/// The text with control characters spelled out, so that it stays on its line and moves no cursor.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().collect() } else { c.to_string() })
        .collect::<String>()
        .into()
}

/// How people are shown one of a job's replicas: `web.1`.
pub(crate) fn instance_name(job: &str, instance: Option<u32>) -> Cow<'_, str> {
    instance.map_or(job.into(), |index| format!("{job}.{index}").into())
}

pub(super) struct Formatter {
    format: Format,
    name_width: usize,
    colour: bool,
    merges_json: bool,
}

/// What stands before and after each line's text.
struct Frame {
    prefix: String,
    suffix: String,
}

impl Formatter {
    pub fn new(settings: &LogSettings, colour: bool) -> Self {
        Self {
            format: settings.format,
            name_width: settings.name_width.clamp(OWN_NAME.len(), WIDEST_NAME),
            colour,
            merges_json: settings.merges_json,
        }
    }

    /// Formats lines that were read together. They share one `Frame`, so each line costs only two copies.
    pub fn job_lines(&self, out: &mut Vec<u8>, lines: &[u8], time: Timestamp, level: Level, voice: &Voice) {
        let (key, pid, stream) = (voice.speaker.key(), voice.pid, voice.stream.name());
        let (name, instance) = (voice.speaker.name(), voice.speaker.instance());
        let (shown, (label, _)) = (instance_name(name, instance), label_and_style(level));
        let field = |label: &str| instance.map(|index| format!("{label}{index}")).unwrap_or_default();
        let frame = match self.format {
            Format::Default | Format::Plain => {
                Frame { prefix: format!("{time:.9} {} {pid} {label}", printable(&shown)), suffix: "\n".into() }
            }
            Format::Text => {
                let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._/@^+".contains(&byte));
                let name = if is_word { name.to_string() } else { json_string(name) };
                Frame {
                    prefix: text_prefix(time, level),
                    suffix: format!("\" {key}={name} pid={pid} stream={stream}{}\n", field(" instance=")),
                }
            }
            Format::Json => Frame {
                prefix: json_prefix(time, level),
                suffix: format!(
                    "\",\"{key}\":{},\"pid\":{pid},\"stream\":\"{stream}\"{}}}\n",
                    json_string(name),
                    field(",\"instance\":")
                ),
            },
            Format::Pretty => Frame {
                prefix: self.pretty_prefix(time, &shown, "│") + label,
                suffix: self.reset().to_owned() + "\n",
            },
        };
        let lines = lines.strip_suffix(b"\n").unwrap_or(lines);
        if !self.merges_json {
            return self.write_lines(out, lines, &frame);
        }
        for line in lines.split(|byte| *byte == b'\n') {
            if !merge::write_merged(out, line, time, level_name(level), voice, &frame.suffix[1..]) {
                self.write_lines(out, line, &frame);
            }
        }
    }

    /// One pass finds both the ends of lines and what needs an escape, 64 bytes at a time.
    fn write_lines(&self, out: &mut Vec<u8>, lines: &[u8], Frame { prefix, suffix }: &Frame) {
        let between = [suffix.as_bytes(), prefix.as_bytes()].concat();
        let (quote, backslash) = if self.is_quoted() { (b'"', b'\\') } else { (0x7f, 0x7f) };
        let [one, after_space, quote, backslash] =
            [1, b' ' + 1, quote, backslash].map(|byte| i8x16::splat(byte.cast_signed()));
        // As signed numbers, the bytes from 0x80 up are below the space too, and adding one puts DEL among them.
        let special_in = |bytes: i8x16| {
            u64::from(
                ((bytes + one).simd_lt(after_space) | bytes.simd_eq(quote) | bytes.simd_eq(backslash)).to_bitmask(),
            )
        };
        let write = |out: &mut Vec<u8>, line: &[u8], plain: bool| match plain {
            true => out.extend_from_slice(line),
            false => self.escape(out, line.strip_suffix(b"\r").unwrap_or(line)),
        };
        let (blocks, rest) = lines.as_chunks::<64>();
        let mut last = [b' '; 64];
        last[..rest.len()].copy_from_slice(rest);

        out.extend_from_slice(prefix.as_bytes());
        let (mut start, mut plain) = (0, true);
        for index in 0..blocks.len() + 1 {
            let [a, b, c, d]: [i8x16; 4] = wide::bytemuck::cast(*blocks.get(index).unwrap_or(&last));
            let mut special = special_in(a) | special_in(b) << 16 | special_in(c) << 32 | special_in(d) << 48;
            while special != 0 {
                let position = 64 * index + special.trailing_zeros() as usize;
                special &= special - 1;
                if lines[position] == b'\n' {
                    write(out, &lines[start..position], plain);
                    out.extend_from_slice(&between);
                    start = position + 1;
                }
                plain = start > position;
            }
        }
        write(out, &lines[start..], plain);
        out.extend_from_slice(suffix.as_bytes());
    }

    pub fn own_line(&self, out: &mut Vec<u8>, line: &OwnLine) {
        let OwnLine { time, level, job, message, .. } = line;
        let about_job = job.as_ref().map_or_else(|| message.clone(), |job| format!("{job}: {message}"));
        let (label, style) = label_and_style(*level);
        let (prefix, text, suffix) = match self.format {
            Format::Default | Format::Plain => {
                (format!("{time:.9} {OWN_NAME} {} {label}", std::process::id()), printable(&about_job), "")
            }
            Format::Text => (text_prefix(*time, *level), about_job.as_str().into(), "\""),
            Format::Json => (json_prefix(*time, *level), about_job.as_str().into(), "\"}"),
            Format::Pretty => {
                let prefix = self.pretty_prefix(*time, job.as_deref().unwrap_or(OWN_NAME), "●");
                (format!("{prefix}{}{label}", self.style(style)), printable(message), self.reset())
            }
        };
        out.extend_from_slice(prefix.as_bytes());
        self.escape(out, text.as_bytes());
        out.extend_from_slice(suffix.as_bytes());
        out.push(b'\n');
    }

    fn style(&self, code: &str) -> String {
        if self.colour { format!("\x1b[{code}m") } else { String::new() }
    }

    fn reset(&self) -> &'static str {
        if self.colour { "\x1b[0m" } else { "" }
    }

    fn pretty_prefix(&self, time: Timestamp, name: &str, mark: &str) -> String {
        let hash = name.bytes().fold(0usize, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        let (dim, tint, reset) = (self.style("2"), self.style(PALETTE[hash % PALETTE.len()]), self.reset());
        format!(
            "{dim}{}{reset} {tint}{:>width$} {mark}{reset} ",
            time.strftime("%H:%M:%S%.3f"),
            printable(name),
            width = self.name_width
        )
    }

    fn is_quoted(&self) -> bool {
        matches!(self.format, Format::Text | Format::Json)
    }

    fn escape(&self, out: &mut Vec<u8>, text: &[u8]) {
        let (quoted, json) = (self.is_quoted(), self.format == Format::Json);
        for chunk in text.utf8_chunks() {
            let mut rest = chunk.valid().as_bytes();
            let needs_escape = |byte: &u8| match byte {
                // Unquoted formats are for people, whose tools understand tabs and colours.
                b'"' | b'\\' | b'\t' | 0x1b => quoted,
                byte => byte.is_ascii_control(),
            };
            while let Some(at) = rest.iter().position(needs_escape) {
                out.extend_from_slice(&rest[..at]);
                let _ = match rest[at] {
                    byte @ (b'"' | b'\\' | b'\t' | b'\n' | b'\r') => write!(out, "{}", byte.escape_ascii()),
                    byte if json => write!(out, "\\u{byte:04x}"),
                    byte => write!(out, "\\x{byte:02x}"),
                };
                rest = &rest[at + 1..];
            }
            out.extend_from_slice(rest);
            for byte in chunk.invalid() {
                let _ = if json { write!(out, "\u{fffd}") } else { write!(out, "\\x{byte:02x}") };
            }
        }
    }
}

fn label_and_style(level: Level) -> (&'static str, &'static str) {
    match level {
        Level::Debug | Level::Info => ("", "1"),
        Level::Warn => ("warning: ", "1;33"),
        Level::Error | Level::Fatal => ("error: ", "1;31"),
    }
}

fn level_name(level: Level) -> &'static str {
    match level {
        Level::Debug => "debug",
        Level::Info => "info",
        Level::Warn => "warning",
        Level::Error => "error",
        Level::Fatal => "fatal",
    }
}

fn text_prefix(time: Timestamp, level: Level) -> String {
    format!("time=\"{time:.0}\" level={} msg=\"", level_name(level))
}

fn json_prefix(time: Timestamp, level: Level) -> String {
    format!("{{\"time\":\"{time:.9}\",\"level\":\"{}\",\"msg\":\"", level_name(level))
}

fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::logs::{Speaker, StreamKind};

    fn format(format: Format, speaker: Speaker, lines: &[u8]) -> String {
        let mut out = Vec::new();
        let time = "2026-01-02T03:04:05.123456789Z".parse().unwrap();
        Formatter::new(&LogSettings { format, ..LogSettings::default() }, false).job_lines(
            &mut out,
            lines,
            time,
            Level::Info,
            &Voice { speaker, pid: 28, stream: StreamKind::Stdout },
        );
        String::from_utf8(out).expect("the log is always UTF-8")
    }

    #[test]
    fn each_format_has_its_shape() {
        let line = |kind| format(kind, Speaker::Job("web".into(), None), b"hi there\r\n");
        assert_eq!(line(Format::Default), "2026-01-02T03:04:05.123456789Z web 28 hi there\n");
        assert_eq!(
            line(Format::Text),
            "time=\"2026-01-02T03:04:05Z\" level=info msg=\"hi there\" job=web pid=28 stream=stdout\n"
        );
        assert_eq!(
            line(Format::Json),
            "{\"time\":\"2026-01-02T03:04:05.123456789Z\",\"level\":\"info\",\"msg\":\"hi there\",\"job\":\"web\",\"pid\":28,\"stream\":\"stdout\"}\n"
        );
        assert_eq!(line(Format::Pretty), "03:04:05.123        web │ hi there\n");
        assert!(
            format(Format::Text, Speaker::Check("check.web".into()), b"x")
                .ends_with(" check=check.web pid=28 stream=stdout\n")
        );
    }

    #[test]
    fn every_byte_in_every_position_is_escaped_as_it_would_be_alone() {
        let frame = Frame { prefix: String::new(), suffix: String::new() };
        for format in [Format::Default, Format::Json] {
            let formatter = Formatter::new(&LogSettings { format, ..LogSettings::default() }, false);
            for (byte, position) in
                (0..=255).filter(|byte| *byte != b'\n').flat_map(|byte| (0..69).map(move |position| (byte, position)))
            {
                let (mut line, mut written, mut escaped) = ([b'x'; 70], Vec::new(), Vec::new());
                line[position] = byte;
                formatter.write_lines(&mut written, &line, &frame);
                formatter.escape(&mut escaped, &line);
                assert_eq!(written, escaped, "{byte:#x} at {position}");
            }
        }
    }

    proptest! {
        #[test]
        fn any_bytes_give_one_valid_record_a_line(lines in prop::collection::vec(any::<u8>(), 1..200), name in ".{1,8}") {
            let count = lines.strip_suffix(b"\n").unwrap_or(&lines).split(|byte| *byte == b'\n').count();
            for kind in [Format::Default, Format::Text, Format::Json, Format::Pretty] {
                let log = format(kind, Speaker::Job(name.as_str().into(), None), &lines);
                prop_assert_eq!(log.matches('\n').count(), count);
                for line in log.lines().filter(|_| kind == Format::Json) {
                    prop_assert_eq!(&serde_json::from_str::<serde_json::Value>(line).unwrap()["job"], &name);
                }
            }
        }
    }
}
