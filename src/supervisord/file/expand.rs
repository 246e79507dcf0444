//! Python's `%` formatting over a mapping, as in `%(process_num)02d`.

use crate::vocabulary::limits;

/// The widest field.
const WIDTH: usize = 4096;

pub(super) enum Expansion {
    Text(String),
    Number(i64),
}

pub(super) fn expand(text: &str, look_up: &dyn Fn(&str) -> Result<Expansion, String>) -> Result<String, String> {
    let (mut result, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once('%') {
        result += before;
        if let Some(after) = after.strip_prefix('%') {
            (result, rest) = (result + "%", after);
            continue;
        }
        let named = after.strip_prefix('(').and_then(|after| after.split_once(')'));
        let (name, after) = named.ok_or("a `%` begins a name, as in `%(ENV_HOME)s`; write `%%` for the sign itself")?;
        let end = after.find(|c: char| !c.is_ascii_digit() && !"-+ #.".contains(c));
        let (style, after) = after.split_at(end.ok_or_else(|| format!("`%({name})` needs an `s` after it"))?);
        let mut after = after.chars();
        result += &format(name, look_up(name)?, style, after.next().unwrap_or('s'))?;
        rest = after.as_str();
        if result.len() > limits::VARIABLE_BYTES {
            return Err(format!("it expands to more than the limit of {} bytes", limits::VARIABLE_BYTES));
        }
    }
    Ok(result + rest)
}

fn format(name: &str, value: Expansion, style: &str, conversion: char) -> Result<String, String> {
    let (flags, sizes) = style.split_at(style.find(|c| !"-+ #0".contains(c)).unwrap_or(style.len()));
    let size = |digits: &str| {
        let size = if digits.is_empty() { Some(0) } else { digits.parse().ok() };
        size.filter(|size| *size <= WIDTH).ok_or_else(|| format!("`{style}` is no width up to {WIDTH} for `%({name})`"))
    };
    let (width, precision) = sizes.split_once('.').map_or((sizes, None), |(width, precision)| (width, Some(precision)));
    let (width, precision) = (size(width)?, precision.map(size).transpose()?);
    let text = match (value, conversion) {
        (Expansion::Text(text), 's') => text.chars().take(precision.unwrap_or(usize::MAX)).collect(),
        (Expansion::Text(text), 'r' | 'a') => format!("'{text}'"),
        (Expansion::Number(number), 's' | 'r' | 'a') => number.to_string(),
        (Expansion::Number(number), 'd' | 'i' | 'u' | 'o' | 'x' | 'X') => {
            let sign =
                if number < 0 { "-" } else { ["+", " "].into_iter().find(|sign| flags.contains(sign)).unwrap_or("") };
            let is_padded = flags.contains('0') && !flags.contains('-');
            let digits = precision.unwrap_or(0).max(if is_padded { width.saturating_sub(sign.len()) } else { 0 });
            match (conversion, number.unsigned_abs()) {
                ('o', number) => format!("{sign}{number:0digits$o}"),
                ('x', number) => format!("{sign}{number:0digits$x}"),
                ('X', number) => format!("{sign}{number:0digits$X}"),
                (_, number) => format!("{sign}{number:0digits$}"),
            }
        }
        _ => {
            return Err(format!(
                "`%({name})` cannot be written with `{}`; use `%({name})s`",
                conversion.escape_debug()
            ));
        }
    };
    Ok(if flags.contains('-') { format!("{text:<width$}") } else { format!("{text:>width$}") })
}
