//! Checks that a template's blocks are balanced.
//!
//! The engine treats the end of the file as an `end`, and a stray `end` or `else` as the end of the file, so an
//! unbalanced block would silently drop the jobs after it.

/// The offset and the cause of the first imbalance.
pub(super) fn imbalance(source: &str) -> Option<(usize, String)> {
    struct Open<'a> {
        at: usize,
        keyword: &'a str,
        allows_else: bool,
    }

    let mut open = Vec::<Open<'_>>::new();
    for (at, action) in actions(source) {
        let mut words = action.split(|c: char| !c.is_alphanumeric() && c != '_');
        match words.next().unwrap_or_default() {
            keyword @ ("if" | "range" | "with") => open.push(Open { at, keyword, allows_else: true }),
            keyword @ ("define" | "block") => open.push(Open { at, keyword, allows_else: false }),
            "else" => match open.last_mut().filter(|block| block.allows_else) {
                Some(block) => block.allows_else = words.any(|word| matches!(word, "if" | "with")),
                None => return Some((at, "this `else` belongs to no `if`, `range` or `with`".to_owned())),
            },
            "end" if open.pop().is_none() => return Some((at, "this `end` belongs to no block".to_owned())),
            _ => {}
        }
    }
    open.pop().map(|block| (block.at, format!("this `{}` has no `{{{{ end }}}}`", block.keyword)))
}

/// The offset of each action, and its text from the first word on. An unclosed one ends the list.
fn actions(source: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut rest = source;
    std::iter::from_fn(move || {
        rest = &rest[rest.find("{{")?..];
        let at = source.len() - rest.len();
        let inner = &rest[2..];
        let inner = inner.strip_prefix('-').unwrap_or(inner).trim_start();
        let length = if inner.starts_with("/*") { inner.find("*/")? } else { action_length(inner)? };
        rest = &inner[length..];
        Some((at, &inner[..length]))
    })
}

/// The bytes before the first `}}` outside quotes.
fn action_length(inner: &str) -> Option<usize> {
    let (mut bytes, mut quote) = (inner.bytes().enumerate(), None);
    while let Some((at, byte)) = bytes.next() {
        match (quote, byte) {
            (None, b'}') if inner[at..].starts_with("}}") => return Some(at),
            (None, b'"' | b'\'' | b'`') => quote = Some(byte),
            (Some(b'"' | b'\''), b'\\') => _ = bytes.next(),
            (Some(opening), _) if opening == byte => quote = None,
            _ => {}
        }
    }
    None
}
