//! Env files, in the dialect that dotenv libraries, Docker Compose and shells have in common.
//!
//! The `dotenvy` crate is not used because it refuses unquoted values with spaces, and expands
//! names from the process's own environment instead of the job's.

use std::path::Path;

use super::Environment;
use crate::accounts::Identity;
use crate::limits::VARIABLE_BYTES;
use crate::text::{NOT_UTF8, Text};

/// How many `${` may stand inside another.
const NESTING: usize = 16;

pub(crate) fn apply(path: &Path, user: Option<&Identity>, environment: &mut Environment) -> Result<(), String> {
    let text = Text::read_regular(path, user)
        .map_err(|error| format!("cannot read the env file {}: {error}", path.display()))?;
    apply_text(&text, environment).map_err(|(line, cause)| format!("{}:{line}: {cause}", path.display()))
}

fn apply_text(text: &Text, environment: &mut Environment) -> Result<(), (usize, String)> {
    let content = text.with_unix_line_ends();
    let mut rest = content.as_str();
    let mut total = 0;
    loop {
        rest = rest.trim_start();
        let line = rest.split('\n').next().unwrap_or_default();
        if line.is_empty() {
            return Ok(());
        }
        let start = content.len() - rest.len();
        let fail = |cause: &str| (1 + content[..start].matches('\n').count(), cause.to_owned());
        let bare = line.strip_prefix("export").filter(|after| after.starts_with(char::is_whitespace)).unwrap_or(line);
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c));
        match bare.split_once('=') {
            // A name alone passes the inherited value on, as in Docker's env files.
            _ if line.starts_with('#') || is_name(bare.trim()) => rest = &rest[line.len()..],
            Some((name, after)) if is_name(name.trim()) => {
                let (value, after) = parse_value(&rest[line.len() - after.len()..], environment).map_err(fail)?;
                total += value.len();
                if text.is_damaged_in(&value) {
                    return Err(fail(NOT_UTF8));
                } else if total > crate::limits::FILE_BYTES {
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
fn parse_value<'a>(text: &'a str, environment: &Environment) -> Result<(String, &'a str), &'static str> {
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
            (expand(inner, true, environment)?, after)
        }
        Some('“' | '”' | '‘' | '’') => return Err("the value begins with a curly quote; type a straight one"),
        _ => {
            let (line, after) = end_of_line(text);
            let comment = [" #", "\t#"].iter().filter_map(|mark| line.find(mark)).min();
            (expand(line[..comment.unwrap_or(line.len())].trim(), false, environment)?, after)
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
fn expand(text: &str, quoted: bool, environment: &Environment) -> Result<String, &'static str> {
    let lookup = |name: &str| environment.get(name).unwrap_or_default().to_string_lossy();
    let (mut value, mut rest) = (String::new(), text);
    while let Some(at) = rest.find(['$', '\\']).filter(|_| value.len() <= VARIABLE_BYTES) {
        value.push_str(&rest[..at]);
        let (mark, after) = rest[at..].split_at(1);
        let name_len = after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(after.len());
        let (replacement, used) = match (mark, after.chars().next()) {
            ("\\", Some('$')) => ("$".into(), 1),
            ("\\", Some('n')) if quoted => ("\n".into(), 1),
            ("\\", Some('r')) if quoted => ("\r".into(), 1),
            ("\\", Some('t')) if quoted => ("\t".into(), 1),
            ("\\", Some('"' | '\\')) if quoted => (after[..1].into(), 1),
            ("$", Some('{')) => {
                let inner = braced(&after[1..])?;
                (substitute(inner, quoted, environment)?.into(), inner.len() + 2)
            }
            ("$", Some('a'..='z' | 'A'..='Z' | '_')) => (lookup(&after[..name_len]), name_len),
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

/// What stands between `${` and `}`. With a colon, an empty variable counts as unset.
fn substitute(inner: &str, quoted: bool, environment: &Environment) -> Result<String, &'static str> {
    let (name, rule) = inner.split_at(inner.find([':', '-', '+', '?']).unwrap_or(inner.len()));
    let found = environment.get(name).filter(|value| !(value.is_empty() && rule.starts_with(':')));
    match (rule.strip_prefix(':').unwrap_or(rule).split_at_checked(1), found) {
        (Some(("-", word)), None) | (Some(("+", word)), Some(_)) => expand(word, quoted, environment),
        (Some(("?", _)), None) => Err("a variable that `?` requires is not set"),
        (Some(("-" | "+" | "?", _)), _) => Ok(found.unwrap_or_default().to_string_lossy().into_owned()),
        _ if rule.is_empty() => Ok(found.unwrap_or_default().to_string_lossy().into_owned()),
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
        apply_text(&text.to_owned().into(), &mut environment).map(|()| environment)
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
