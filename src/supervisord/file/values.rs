//! The types of supervisord's values.

use std::collections::BTreeMap;

use crate::system::process::Signal;

const SPACES: [char; 4] = [' ', '\t', '\r', '\n'];
const QUOTES: [char; 2] = ['"', '\''];

pub(super) fn integer(typed: &str) -> Result<i64, String> {
    typed.trim().replace('_', "").parse().map_err(|_| format!("expected a whole number, found {typed:?}"))
}

pub(super) fn boolean(typed: &str) -> Result<bool, String> {
    match typed.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("expected true or false, found {typed:?}")),
    }
}

pub(super) fn bytes(typed: &str) -> Result<i64, String> {
    let lower = typed.to_ascii_lowercase();
    let scaled = [("kb", 10), ("mb", 20), ("gb", 30), ("", 0)]
        .into_iter()
        .find_map(|(unit, shift)| Some((lower.strip_suffix(unit)?, shift)));
    let size = scaled.and_then(|(digits, shift)| integer(digits).ok()?.checked_mul(1 << shift));
    size.ok_or_else(|| format!("expected a whole number, with KB, MB or GB or without; found {typed:?}"))
}

pub(super) fn octal(typed: &str) -> Result<u32, String> {
    crate::config::blocks::values::parse_mode(typed, 0o7777)
}

/// Parses a signal, and returns its name without `SIG`.
pub(super) fn signal(typed: &str) -> Result<String, String> {
    let signal: Signal = typed.trim().to_ascii_uppercase().parse()?;
    Ok(signal.to_string().trim_start_matches("SIG").to_owned())
}

pub(super) fn list(typed: &str) -> Vec<String> {
    typed.split(',').map(|item| item.trim().to_owned()).filter(|item| !item.is_empty()).collect()
}

pub(super) fn exit_codes(typed: &str) -> Result<Vec<u8>, String> {
    let code = |code: String| {
        code.parse().map_err(|_| format!("expected codes from 0 to 255 between commas, found {typed:?}"))
    };
    list(typed).into_iter().map(code).collect()
}

pub(super) fn name(typed: &str) -> Result<String, String> {
    match typed.trim() {
        "" => Err("the name is empty".to_owned()),
        name if name.contains([' ', ':', '/']) => {
            Err(format!("{name:?} cannot be a name, since it holds a space, `:` or `/`"))
        }
        name => Ok(name.to_owned()),
    }
}

/// Splits as a shell does, but expands nothing.
pub(super) fn words(command: &str) -> Result<Vec<String>, &'static str> {
    let (mut words, mut word, mut quote, mut characters) = (Vec::new(), None::<String>, None, command.chars());
    while let Some(character) = characters.next() {
        match (quote, character) {
            (None, _) if SPACES.contains(&character) => words.extend(word.take()),
            (None, '"' | '\'') => (quote, _) = (Some(character), word.get_or_insert_default()),
            (Some(open), _) if open == character => quote = None,
            (None | Some('"'), '\\') => {
                let escaped = characters.next().ok_or("it ends in a backslash")?;
                let is_kept = quote.is_some() && !matches!(escaped, '"' | '\\');
                word.get_or_insert_default().extend(is_kept.then_some('\\').into_iter().chain([escaped]));
            }
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    match words.first() {
        _ if quote.is_some() => Err("a quote is not closed"),
        Some(program) if !program.is_empty() => Ok(words),
        _ => Err("it is empty"),
    }
}

/// Parses `KEY=value,KEY="value"`. As in supervisord, any single token is accepted in place of the comma.
pub(super) fn variables(typed: &str) -> Result<BTreeMap<String, String>, String> {
    let pair = |tokens: &[String]| match tokens {
        [name, equals, value, ..] if equals == "=" => Ok((name.clone(), value.trim_matches(QUOTES).to_owned())),
        _ => Err("expected `KEY=\"value\"` between commas; a value with other signs than `_/.+-():` needs its quotes"
            .to_owned()),
    };
    tokens(typed)?.chunks(4).map(pair).collect()
}

fn tokens(mut rest: &str) -> Result<Vec<String>, String> {
    let is_of_word = |c: char| c.is_ascii_alphanumeric() || "_/.+-():".contains(c);
    let (mut tokens, mut word) = (Vec::new(), String::new());
    while let Some(first) = rest.chars().next() {
        let mut length = first.len_utf8();
        if first == '#' {
            length = rest.find('\n').map_or(rest.len(), |end| end + 1);
        } else if is_of_word(first) || (QUOTES.contains(&first) && !word.is_empty()) {
            word.push(first);
        } else {
            tokens.extend(Some(std::mem::take(&mut word)).filter(|word| !word.is_empty()));
            if QUOTES.contains(&first) {
                length = 2 + rest[1..].find(first).ok_or("a quote is not closed")?;
            }
            tokens.extend((!SPACES.contains(&first)).then(|| rest[..length].to_owned()));
        }
        rest = &rest[length..];
    }
    tokens.extend(Some(word).filter(|word| !word.is_empty()));
    Ok(tokens)
}
