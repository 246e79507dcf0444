//! Cuts a stream's bytes into lines, and keeps the lines of several streams apart.

use std::borrow::Cow;

use serde::de::IgnoredAny;

use super::{StreamKind, Voice};

/// The size of musl's stdio buffer. The buffers of other libraries are multiples of it.
const SMALLEST_BUFFER: usize = 1024;
/// Python's 8 KiB output buffer usually holds at least this much when it is flushed.
const NEARLY_8_KIB: usize = 7 * 1024;

/// Splits `bytes` into whole lines and the start of the next. With `is_at_limit`, a line that has no end yet is cut
/// off, though not inside a UTF-8 character.
pub(super) fn cut(bytes: &[u8], is_at_limit: bool) -> (&[u8], &[u8]) {
    let end = match memchr::memrchr2(b'\n', b'\r', bytes) {
        Some(line_end) => line_end + 1,
        None if is_at_limit => bytes.len() - unfinished_character(bytes),
        None => 0,
    };
    bytes.split_at(end)
}

/// How much of an unfinished line may be shown before its end comes: all of a prompt or of progress, and nothing of a
/// line split by the flush of a full buffer. `burst` is how many bytes came at once, ending with `partial`.
pub(super) fn showable_length(partial: &[u8], burst: usize) -> usize {
    let text = partial.trim_ascii();
    let is_open_object = matches!(text, [b'{', ..] | [b'[', b'{', ..])
        && serde_json::from_slice::<IgnoredAny>(text).is_err_and(|error| error.is_eof());
    let ends_as_prompt = text.ends_with(b"...") || text.last().is_some_and(|last| b":?>]$#%".contains(last));
    // C, Go and Perl flush whole blocks. Python and others flush when the next piece of text does not fit, which may
    // well be after a colon, so a burst of nearly 8 KiB is never taken for a prompt.
    let is_flushed_buffer =
        burst.is_multiple_of(SMALLEST_BUFFER) || burst >= NEARLY_8_KIB || (burst > SMALLEST_BUFFER && !ends_as_prompt);
    if is_open_object || is_flushed_buffer { 0 } else { partial.len() - unfinished_character(partial) }
}

/// How many bytes at the end are the beginning of a UTF-8 character.
fn unfinished_character(bytes: &[u8]) -> usize {
    let is_beginning =
        |end: &[u8]| str::from_utf8(end).is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none());
    (1..=bytes.len().min(3)).find(|count| is_beginning(&bytes[bytes.len() - count..])).unwrap_or(0)
}

/// Strips a leading line end. It belongs to an unfinished line that has been shown already.
fn after_line_end(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\n").or(bytes.strip_prefix(b"\r\n")).unwrap_or(bytes)
}

/// Splits the lines into log records. Each update of a progress bar, ended by `\r`, is a record of its own.
/// `follows_part` says that the stream's last record did not end in a newline.
pub(super) fn as_records(lines: &[u8], follows_part: bool) -> Cow<'_, [u8]> {
    let lines = if follows_part { after_line_end(lines) } else { lines };
    let first_line = || lines.split(|byte| *byte == b'\n').next().unwrap_or_default();
    if lines.is_empty() || (lines.ends_with(b"\n") && !(follows_part && first_line().contains(&b'\r'))) {
        return lines.into();
    }
    let mut records = Vec::with_capacity(lines.len());
    for line in lines.split_inclusive(|byte| *byte == b'\n') {
        // In a line that arrived whole, a carriage return does not end a record.
        if line.ends_with(b"\n") && !(follows_part && records.is_empty()) {
            records.extend_from_slice(line);
            continue;
        }
        let before = records.len();
        for state in line.split(|byte| b"\r\n".contains(byte)).filter(|state| !state.is_empty()) {
            records.extend_from_slice(state);
            records.push(b'\n');
        }
        if records.len() == before && line.ends_with(b"\n") {
            records.push(b'\n');
        }
    }
    records.into()
}

/// Bytes on their way to one output.
#[derive(Default)]
pub(super) struct Batch {
    pub bytes: Vec<u8>,
    /// The pid and stream that wrote the output's last line, if that line has no newline yet.
    unfinished: Option<(i32, StreamKind)>,
}

impl Batch {
    /// Ends any unfinished line, so that whole ones can be added.
    pub fn at_line_start(&mut self) -> &mut Vec<u8> {
        if self.unfinished.take().is_some() {
            self.bytes.push(b'\n');
        }
        &mut self.bytes
    }

    /// Adds the bytes as they are. They start a new line unless they continue an unfinished line of the same stream.
    pub fn add_unchanged(&mut self, voice: &Voice, mut lines: &[u8], follows_part: bool) {
        let source = Some((voice.pid, voice.stream));
        if self.unfinished != source {
            lines = if follows_part { after_line_end(lines) } else { lines };
            if lines.is_empty() {
                return;
            }
            self.at_line_start();
        }
        self.bytes.extend_from_slice(lines);
        self.unfinished = source.filter(|_| !lines.ends_with(b"\n"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::logs::Speaker;

    #[test]
    fn an_unfinished_line_waits_unless_it_has_reached_the_limit() {
        assert_eq!(cut(b"a\nb", false), (&b"a\n"[..], &b"b"[..]));
        assert_eq!(cut(b"ab", false), (&b""[..], &b"ab"[..]));
        assert_eq!(cut(b"ab\xe2\x82", true), (&b"ab"[..], &b"\xe2\x82"[..]));
    }

    #[test]
    fn prompts_and_progress_are_shown_and_cut_records_are_held() {
        for (partial, burst, shown) in [
            (&b"Loading"[..], 7, 7),
            (b"Continue? ", 5000, 10),
            (b"[==> ] 50%", 10, 10),
            (br#"{"done": true}"#, 14, 14),
            (b"{not json", 9, 9),
            (b"caf\xc3", 4, 3),
            (b"caf\xe9 \xff", 6, 6),
            (br#"{"msg": "hal"#, 12, 0),
            (br#"[{"a": 1,"#, 9, 0),
            (b"Password:", 1500, 9),
            (b"half a li", 1500, 0),
            (b"status: ", 8170, 0),
            (b"level: ", 4096, 0),
        ] {
            assert_eq!(showable_length(partial, burst), shown, "{}", partial.escape_ascii());
        }
    }

    #[test]
    fn a_carriage_return_ends_a_record_and_makes_no_empty_one() {
        assert_eq!(*as_records(b"a\rb\n\r1%\r2%\r", false), *b"a\rb\n1%\n2%\n");
        assert_eq!(*as_records(b"\nnext\n", true), *b"next\n");
    }

    #[test]
    fn a_line_is_continued_only_if_no_other_came_between() {
        let voice = |pid| Voice { speaker: Speaker::Job("a".into(), None), pid, stream: StreamKind::Stdout };
        let mut batch = Batch::default();
        for (pid, bytes, follows_part) in [(1, "a", false), (1, "b", true), (2, "x\n", false), (1, "\nc\n", true)] {
            batch.add_unchanged(&voice(pid), bytes.as_bytes(), follows_part);
        }
        assert_eq!(batch.bytes, b"ab\nx\nc\n");
    }
}
