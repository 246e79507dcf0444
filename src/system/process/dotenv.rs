//! Env files, in the dialect that dotenv libraries, Docker Compose and shells have in common.
//!
//! The `dotenvy` crate is not used because it refuses unquoted values with spaces, and expands
//! names from the process's own environment instead of the job's.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::Environment;
use crate::system::accounts::Identity;
use crate::system::text::{NOT_UTF8, Text};
use crate::vocabulary::limits::VARIABLE_BYTES;

/// How many `${` may stand inside another.
const NESTING: usize = 16;

pub(super) fn load(path: &Path, user: Option<&Identity>) -> Result<Text, String> {
    if path == Path::new("/dev/null") {
        return Ok(String::new().into());
    }
    Text::read_regular(path, user).map_err(|error| format!("cannot read the env file {}: {error}", path.display()))
}

/// Sets the file's variables, and returns the names of those whose values refer to a variable that is not set.
pub(crate) fn read(path: &Path, environment: &mut Environment) -> Result<Vec<String>, String> {
    set_variables(path, &load(path, None)?, environment)
}

fn set_variables(path: &Path, text: &Text, environment: &mut Environment) -> Result<Vec<String>, String> {
    apply_text(text, environment).map_err(|(line, cause)| format!("{}:{line}: {cause}", path.display()))
}

/// Sets the variables of the text that was loaded from `path`.
pub(super) fn apply(path: &Path, text: &Text, environment: &mut Environment) -> Result<(), String> {
    // The file is read for each start and each probe, but each warning is logged only once.
    static SAID: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    for name in set_variables(path, text, environment)?.iter().take(crate::vocabulary::limits::DIAGNOSTICS) {
        let warning = format!(
            "{}: a part of {name} is lost, since a `$` in it names no variable; write `$$`, or use single quotes",
            path.display()
        );
        if SAID.lock().unwrap_or_else(PoisonError::into_inner).insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }
    Ok(())
}

/// The variables that a value may refer to, and whether the value has referred to a variable that is not set.
struct Lookup<'a> {
    environment: &'a Environment,
    has_missed: Cell<bool>,
}

impl Lookup<'_> {
    fn text_of(&self, name: &str) -> Cow<'_, str> {
        self.has_missed.set(self.has_missed.get() || self.environment.get(name).is_none());
        self.environment.get(name).unwrap_or_default().to_string_lossy()
    }
}

/// Sets the text's variables, and returns the same names as `read`. An error comes with its line number.
fn apply_text(text: &Text, environment: &mut Environment) -> Result<Vec<String>, (usize, String)> {
    let content = text.with_unix_line_ends();
    let mut rest = content.as_str();
    let (mut total, mut cut) = (0, Vec::new());
    loop {
        rest = rest.trim_start();
        let line = rest.split('\n').next().unwrap_or_default();
        if line.is_empty() {
            return Ok(cut);
        }
        let start = content.len() - rest.len();
        let fail = |cause: &str| (1 + content[..start].matches('\n').count(), cause.to_owned());
        let bare = line.strip_prefix("export").filter(|after| after.starts_with(char::is_whitespace)).unwrap_or(line);
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
        match bare.split_once('=') {
            // A name alone passes the inherited value on, as in Docker's env files.
            _ if line.starts_with('#') || is_name(bare.trim()) => rest = &rest[line.len()..],
            Some((name, after)) if is_name(name.trim()) => {
                let lookup = Lookup { environment, has_missed: Cell::new(false) };
                let (value, after) = parse_value(&rest[line.len() - after.len()..], &lookup).map_err(fail)?;
                cut.extend(lookup.has_missed.get().then(|| name.trim().to_owned()));
                total += value.len();
                if text.is_damaged_in(&value) {
                    return Err(fail(NOT_UTF8));
                } else if total > crate::vocabulary::limits::FILE_BYTES {
                    return Err(fail("the values together exceed the limit on a file's size"));
                }
                environment.set(name.trim(), value);
                rest = after;
            }
            _ if text.is_damaged_in(line) => return Err(fail(NOT_UTF8)),
            _ => return Err(fail("expected NAME=value")),
        }
    }
}

/// The value at the start of `text`, and what follows its last line.
fn parse_value<'a>(text: &'a str, lookup: &Lookup<'_>) -> Result<(String, &'a str), &'static str> {
    let end_of_line = |text: &'a str| text.split_at(text.find('\n').unwrap_or(text.len()));
    let trimmed = text.trim_start_matches([' ', '\t', '\u{a0}']);
    let (value, after) = match trimmed.chars().next() {
        Some('\'') => {
            let (literal, after) = trimmed[1..].split_once('\'').ok_or("the single quote is never closed")?;
            (literal.to_owned(), after)
        }
        Some('"') => {
            let mut escaped = false;
            let closes = |c: char| {
                let closing = c == '"' && !escaped;
                escaped = c == '\\' && !escaped;
                closing
            };
            let (inner, after) = trimmed[1..].split_once(closes).ok_or("the double quote is never closed")?;
            (expand(inner, true, lookup)?, after)
        }
        Some('“' | '”' | '‘' | '’') => return Err("the value begins with a curly quote; type a straight one"),
        _ => {
            let (line, after) = end_of_line(text);
            let comment = [" #", "\t#"].iter().filter_map(|mark| line.find(mark)).min();
            (expand(line[..comment.unwrap_or(line.len())].trim(), false, lookup)?, after)
        }
    };
    let (trailing, after) = end_of_line(after);
    match trailing.trim() {
        _ if value.contains('\0') => Err("the value holds a NUL character"),
        trailing if trailing.is_empty() || trailing.starts_with('#') => Ok((value, after)),
        _ => Err("text follows the closing quote"),
    }
}

/// Replaces `$NAME`, `${NAME}` and `${NAME:-default}`, and in quotes also backslash escapes.
fn expand(text: &str, quoted: bool, lookup: &Lookup<'_>) -> Result<String, &'static str> {
    let (mut value, mut rest) = (String::new(), text);
    while let Some(at) = rest.find(['$', '\\']).filter(|_| value.len() <= VARIABLE_BYTES) {
        value.push_str(&rest[..at]);
        let (mark, after) = rest[at..].split_at(1);
        let name_len = after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(after.len());
        let (replacement, used) = match (mark, after.chars().next()) {
            ("\\" | "$", Some('$')) => ("$".into(), 1),
            ("\\", Some('n')) if quoted => ("\n".into(), 1),
            ("\\", Some('r')) if quoted => ("\r".into(), 1),
            ("\\", Some('t')) if quoted => ("\t".into(), 1),
            ("\\", Some('"' | '\\')) if quoted => (after[..1].into(), 1),
            ("$", Some('{')) => {
                let inner = braced(&after[1..])?;
                (substitute(inner, quoted, lookup)?.into(), inner.len() + 2)
            }
            ("$", Some('a'..='z' | 'A'..='Z' | '_')) => (lookup.text_of(&after[..name_len]), name_len),
            _ => (mark.into(), 0),
        };
        value.push_str(&replacement);
        rest = &after[used..];
    }
    value.push_str(rest);
    if value.len() > VARIABLE_BYTES { Err("the value is longer than the limit of 128 KiB") } else { Ok(value) }
}

/// The text up to the brace that closes a `${`.
fn braced(text: &str) -> Result<&str, &'static str> {
    let mut depth = 0;
    for (at, brace) in text.match_indices(['{', '}']) {
        match brace {
            "}" if depth == 0 => return Ok(&text[..at]),
            "}" => depth -= 1,
            _ if depth == NESTING => return Err("`${` is nested too deeply"),
            _ => depth += 1,
        }
    }
    Err("`${` is never closed")
}

/// Expands `inner`, the text between `${` and `}`. With a colon, an empty variable counts as unset.
fn substitute(inner: &str, quoted: bool, lookup: &Lookup<'_>) -> Result<String, &'static str> {
    let (name, rule) = inner.split_at(inner.find([':', '-', '+', '?']).unwrap_or(inner.len()));
    let found = lookup.environment.get(name).filter(|value| !(value.is_empty() && rule.starts_with(':')));
    match (rule.strip_prefix(':').unwrap_or(rule).split_at_checked(1), found) {
        (Some(("-", word)), None) | (Some(("+", word)), Some(_)) => expand(word, quoted, lookup),
        (Some(("?", _)), None) => Err("a variable that `?` requires is not set"),
        (Some(("-" | "+" | "?", _)), _) => Ok(found.unwrap_or_default().to_string_lossy().into_owned()),
        _ if rule.is_empty() => Ok(lookup.text_of(name).into_owned()),
        _ => Err("expected `-`, `+` or `?` after the colon in `${`; single quotes keep text as it is"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(text: &str) -> Result<Environment, (usize, String)> {
        let mut environment = Environment::default();
        environment.set("HOME", "/root");
        apply_text(&text.to_owned().into(), &mut environment).map(|_| environment)
    }

    #[test]
    fn values_are_read_as_people_write_them() {
        let cases = [
            ("A=two words # note", "two words"),
            ("export A = x", "x"),
            ("A=a#b=c", "a#b=c"),
            ("A=", ""),
            ("A= # note", ""),
            ("A='$HOME\\n'", "$HOME\\n"),
            ("A=\"a\\n\\\"b\\\\\" # note", "a\n\"b\\"),
            ("A=\"l1\r\nl2\"\r\nB=1", "l1\nl2"),
            ("A=$HOME/${NO:-x}\\$y$", "/root/x$y$"),
            ("# c\n\nHOME\nB=1\nA=${B}2", "12"),
            ("E=\nA=${E-no}${E:-1}${NO-2}${HOME:+3}${NO+no}${HOME:?why}", "123/root"),
            ("A=${NO:-${NEITHER:-$HOME}}/x", "/root/x"),
            ("A=a$$b$$$HOME", "a$b$/root"),
            ("A=C:\\new", "C:\\new"),
        ];
        for (text, expected) in cases {
            assert_eq!(parse(text).unwrap().get("A").unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn an_error_names_its_line_and_cause() {
        for (text, cause) in [
            ("A=1\nB=\"x", "never closed"),
            ("\nno equals", "NAME=value"),
            ("\nA=“x”", "curly"),
            ("\nA=${NO:?}", "not set"),
        ] {
            let (line, message) = parse(text).unwrap_err();
            assert!(line == 2 && message.contains(cause), "{text}: {line} {message}");
        }
    }

    #[test]
    fn a_value_that_doubles_on_each_line_meets_the_limit() {
        assert!(parse(&format!("A=x\n{}", "A=$A$A\n".repeat(64))).unwrap_err().1.contains("limit"));
    }

    proptest! {
        #[test]
        fn any_text_parses_or_fails_on_one_of_its_lines(text in "[A=\"'$\\\\{}#\n é:-]{0,40}") {
            if let Err((line, _)) = parse(&text) {
                prop_assert!(line <= text.lines().count());
            }
        }
    }
}
