//! Flags as Python's getopt reads them: joined, abbreviated, and only before the first operand.

use std::ffi::OsString;

use crate::cli::Failure;

/// The letter, the long name, and whether it takes a value.
pub(super) type Flag = (char, &'static str, bool);

pub(super) struct ParsedFlags {
    /// Each flag's long name and its value. A flag that takes no value has `"true"`.
    pub flags: Vec<(&'static str, String)>,
    pub operands: Vec<String>,
}

impl ParsedFlags {
    pub fn read(words: &[OsString], known: &[Flag]) -> Result<Self, Failure> {
        let mut words = words.iter().skip(1).map(|word| word.to_string_lossy().into_owned()).peekable();
        let (mut flags, unknown) =
            (Vec::new(), |flag: &str| Failure::Usage(format!("there is no flag {flag}; see --help")));
        while let Some(word) = words.next_if(|word| word.starts_with('-') && word != "-").filter(|word| word != "--") {
            let mut add = |&(_, name, takes_value): &Flag, joined: Option<&str>| {
                let value = if takes_value {
                    joined.map(str::to_owned).or_else(|| words.next())
                } else {
                    Some("true".to_owned())
                };
                value
                    .map(|value| flags.push((name, value)))
                    .ok_or_else(|| Failure::Usage(format!("--{name} needs a value")))
            };
            if let Some(long) = word.strip_prefix("--") {
                let (typed, joined) = long.split_once('=').map_or((long, None), |(typed, value)| (typed, Some(value)));
                let fitting: Vec<_> = known.iter().filter(|(_, name, _)| name.starts_with(typed)).collect();
                let flag = fitting.iter().find(|(_, name, _)| *name == typed || fitting.len() == 1);
                add(flag.ok_or_else(|| unknown(&word))?, joined)?;
                continue;
            }
            let mut letters = word[1..].chars();
            while let Some(letter) = letters.next() {
                let flag =
                    known.iter().find(|(known, ..)| *known == letter).ok_or_else(|| unknown(&format!("-{letter}")))?;
                add(flag, Some(letters.as_str()).filter(|rest| !rest.is_empty()))?;
                if flag.2 {
                    break;
                }
            }
        }
        Ok(Self { flags, operands: words.collect() })
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.flags.iter().rfind(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }
}
