//! Carries bytes that are not UTF-8 through a template, whose engine takes only text.
//!
//! Each such byte is replaced by a stand-in character from the end of the last private-use plane. If the input already
//! has one of those characters, its UTF-8 bytes are replaced too, so that `restore` is exact.

use std::os::unix::ffi::OsStrExt;

use crate::system::process::Environment;
use crate::system::text::{Text, read_within_limit};

/// The stand-in for a byte is this plus the byte, which is 0x80 or more.
const BASE: u32 = 0x10_ff00;

fn byte_of(character: char) -> Option<u8> {
    u8::try_from(u32::from(character).checked_sub(BASE)?).ok().filter(|byte| !byte.is_ascii())
}

pub(crate) fn protect(bytes: &[u8]) -> String {
    let stand_in = |byte: &u8| char::from_u32(BASE + u32::from(*byte));
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match byte_of(character) {
                Some(_) => text.extend(character.to_string().as_bytes().iter().filter_map(stand_in)),
                None => text.push(character),
            }
        }
        text.extend(chunk.invalid().iter().filter_map(stand_in));
    }
    text
}

pub(crate) fn restore(text: &str) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    for character in text.chars() {
        match byte_of(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes()),
        }
    }
    bytes
}

/// Reads a template's file and applies `protect`. UTF-16 is converted to UTF-8 first, as for any other file.
pub(crate) fn protect_file(file: impl std::io::Read) -> std::io::Result<Text> {
    let bytes = &read_within_limit(file)?;
    let text = Text::decode(bytes)?;
    let unmarked = || bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    Ok(protect(if text.damaged { unmarked() } else { text.content.as_bytes() }).into())
}

pub(crate) fn protect_variables(environment: &Environment) -> Environment {
    let mut protected = Environment::default();
    protected.extend(environment.iter().map(|(name, value)| (name, protect(value.as_bytes()))));
    protected
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn any_bytes_come_back(before: Vec<u8>, after: Vec<u8>) {
            let bytes = [&before[..], "\u{10ffe9}é".as_bytes(), &after].concat();
            assert_eq!(restore(&protect(&bytes)), bytes);
        }
    }
}
