//! Reads files as people save them: with a byte-order mark, in UTF-16, or with stray bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use nix::fcntl::OFlag;

use super::accounts::Identity;
use super::safe_path::{self, Writers};
use crate::vocabulary::limits;

/// A file's content as UTF-8.
#[derive(Debug)]
pub(crate) struct Text {
    pub content: String,
    /// Whether bytes that are not UTF-8 were replaced by U+FFFD.
    pub damaged: bool,
    /// Who besides root can change the file that the text was read from. Empty if the text is not from a file.
    pub writers: Writers,
}

pub(crate) const NOT_UTF8: &str =
    "this text is not UTF-8, so it may be in a legacy code page such as Windows-1252; save the file as UTF-8";

impl Text {
    /// Reads any file, pipes included, and may block for as long as the file does.
    pub fn read(path: &Path) -> io::Result<Self> {
        Self::from_file(safe_path::read(path, OFlag::empty(), None)?, path)
    }

    /// Reads only a regular file, so that a FIFO in its place cannot block the caller. `user` is the user of the job
    /// that the file is read for.
    pub fn read_regular(path: &Path, user: Option<&Identity>) -> io::Result<Self> {
        let file = safe_path::read(path, OFlag::O_NONBLOCK, user)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Self::from_file(file, path)
    }

    fn from_file(file: File, path: &Path) -> io::Result<Self> {
        let writers = Writers::of(&file, &nix::sys::stat::fstat(&file)?, path);
        Self::decode(&read_within_limit(file)?).map(|text| Self { writers, ..text })
    }

    pub fn decode(bytes: &[u8]) -> io::Result<Self> {
        match bytes {
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err(io::Error::other("it is UTF-32; save it as UTF-8")),
            [0xef, 0xbb, 0xbf, rest @ ..] => Ok(Self::from_utf8(rest)),
            [0xff, 0xfe, rest @ ..] => Self::from_utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => Self::from_utf16(rest, u16::from_be_bytes),
            [1..=127, 0, ..] => Self::from_utf16(bytes, u16::from_le_bytes),
            [0, 1..=127, ..] => Self::from_utf16(bytes, u16::from_be_bytes),
            _ => Ok(Self::from_utf8(bytes)),
        }
    }

    fn from_utf8(bytes: &[u8]) -> Self {
        let content = String::from_utf8_lossy(bytes);
        Self {
            damaged: matches!(content, std::borrow::Cow::Owned(_)),
            content: content.into_owned(),
            writers: Writers::default(),
        }
    }

    fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<Self> {
        let (pairs, rest) = bytes.as_chunks();
        let decoded: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        match decoded {
            Ok(content) if rest.is_empty() => Ok(content.into()),
            _ => Err(io::Error::other("it is damaged UTF-16; save it as UTF-8")),
        }
    }

    /// Whether `part`, taken from this text, held bytes that are not UTF-8.
    pub fn is_damaged_in(&self, part: &str) -> bool {
        self.damaged && part.contains(char::REPLACEMENT_CHARACTER)
    }

    /// The content with every kind of line end turned into `\n`.
    pub fn with_unix_line_ends(&self) -> String {
        self.content.replace("\r\n", "\n").replace('\r', "\n")
    }
}

pub(crate) fn read_within_limit(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limits::FILE_BYTES {
        let mib = limits::FILE_BYTES >> 20;
        return Err(io::Error::other(format!("it is larger than the limit of {mib} MiB")));
    }
    Ok(bytes)
}

impl From<String> for Text {
    fn from(content: String) -> Self {
        Self { content, damaged: false, writers: Writers::default() }
    }
}

/// The size in KiB, MiB or GiB, with one decimal unless it is a whole number of that unit.
pub(crate) fn show_size(bytes: u64) -> String {
    let mut units = [(1 << 30, "GiB"), (1 << 20, "MiB")].into_iter();
    let (scale, unit) = units.find(|(scale, _)| bytes >= *scale).unwrap_or((1 << 10, "KiB"));
    format!("{:.*} {unit}", usize::from(!bytes.is_multiple_of(scale)), bytes as f64 / scale as f64)
}

/// The candidate that `typed` most resembles, if any is close.
pub(crate) fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).flat_map(char::to_lowercase).collect();
    let scored = candidates.into_iter().map(|name| (strsim::jaro_winkler(&typed, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score > 0.78).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// `; did you mean …?` where a candidate is close, and nothing otherwise.
pub(crate) fn suggestion<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    nearest(typed, candidates).map_or_else(String::new, |name| format!("; did you mean `{name}`?"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_utf16_give_the_same_text() {
        let units = || "a: é\n".encode_utf16();
        let little: Vec<u8> = units().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = units().flat_map(u16::to_be_bytes).collect();
        let marked = [&[0xff, 0xfe][..], &little].concat();
        for bytes in ["\u{feff}a: é\n".as_bytes(), &little, &big, &marked] {
            assert_eq!(Text::decode(bytes).unwrap().content, "a: é\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_noticed_only_where_it_shows() {
        let text = Text::decode(b"caf\xe9 tea").unwrap();
        let (first, second) = text.content.split_once(' ').unwrap();
        assert!(text.is_damaged_in(first));
        assert!(!text.is_damaged_in(second));
    }

    #[test]
    fn only_a_close_name_is_suggested() {
        assert_eq!(nearest("restrats", ["exec", "restarts", "tags"]), Some("restarts"));
        assert_eq!(nearest("zzz", ["exec", "restarts"]), None);
    }
}
