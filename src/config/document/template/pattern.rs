//! Rewrites a Go regular expression for `regex_lite`, which reads some characters as syntax that Go takes literally.

pub(super) fn from_go(pattern: &str) -> String {
    let (mut ours, mut rest, mut in_class, mut after_set) = (String::new(), pattern, false, false);
    while let Some(first) = rest.chars().next() {
        let literal = |text: &str| text.chars().map(|c| format!("\\x{{{:x}}}", u32::from(c))).collect::<String>();
        let (text, used) = match (first, rest[first.len_utf8()..].chars().next()) {
            ('\\', Some('Q')) => {
                let quoted = rest[2..].split("\\E").next().unwrap_or_default();
                (literal(quoted), rest.len().min(quoted.len() + 4))
            }
            ('\\', Some('0'..='7')) => {
                let digits = rest[1..].bytes().take(3).take_while(|byte| (b'0'..=b'7').contains(byte)).count();
                (format!("\\x{{{:x}}}", u32::from_str_radix(&rest[1..=digits], 8).unwrap_or(0)), digits + 1)
            }
            ('\\', Some('x')) if rest[2..].starts_with('{') => copy(rest, rest.find('}').map_or(2, |end| end + 1)),
            ('\\', Some(next)) if next.is_ascii_punctuation() => (literal(&rest[1..2]), 2),
            ('\\', Some(next)) => copy(rest, 1 + next.len_utf8()),
            ('[', Some(':')) if in_class && rest.contains(":]") => copy(rest, rest.find(":]").map_or(1, |end| end + 2)),
            ('[' | '&' | '~', _) if in_class => (literal(&rest[..1]), 1),
            ('-', _) if in_class && after_set => (literal("-"), 1),
            // A `]` right after the opening `[` or `[^` is a member of the class, not its end.
            ('[', _) => {
                in_class = true;
                let opening = if rest.starts_with("[^") { 2 } else { 1 };
                copy(rest, opening + usize::from(rest[opening..].starts_with(']')))
            }
            (']', _) => {
                in_class = false;
                copy(rest, 1)
            }
            ('{', _) if !in_class && !is_repetition(rest) => (literal("{"), 1),
            _ => copy(rest, first.len_utf8()),
        };
        after_set = matches!(&*text, "\\w" | "\\d" | "\\s" | "\\W" | "\\D" | "\\S") || text.ends_with(":]");
        ours += &text;
        rest = &rest[used..];
    }
    ours
}

fn copy(text: &str, length: usize) -> (String, usize) {
    (text[..length].to_owned(), length)
}

/// Whether the text begins with `{N}`, `{N,}` or `{N,M}`.
fn is_repetition(text: &str) -> bool {
    let Some((bounds, _)) = text[1..].split_once('}') else { return false };
    let (least, most) = bounds.split_once(',').unwrap_or((bounds, ""));
    !least.is_empty() && least.chars().chain(most.chars()).all(|c| c.is_ascii_digit())
}
