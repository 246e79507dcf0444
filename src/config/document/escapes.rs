//! Finds the backslashes in JSON5 strings that escape nothing, and so vanish.

/// The offset of the first such backslash in each string. The text must be valid JSON5.
pub(super) fn lost_backslashes(text: &str) -> impl Iterator<Item = usize> {
    let (bytes, mut at) = (text.as_bytes(), if text.contains('\\') { 0 } else { text.len() });
    std::iter::from_fn(move || {
        loop {
            at += memchr::memchr3(b'"', b'\'', b'/', bytes.get(at..)?)?;
            let (opening, mut lost) = (bytes[at], None);
            if opening == b'/' {
                let end = if bytes.get(at + 1) == Some(&b'*') { "*/" } else { "\n" };
                at += 2 + text.get(at + 2..)?.find(end)? + end.len();
                continue;
            }
            at += 1;
            while *bytes.get(at)? != opening {
                let is_escape = bytes[at] == b'\\';
                if is_escape
                    && bytes
                        .get(at + 1)
                        .is_some_and(|next| next.is_ascii_graphic() && !b"\"'\\/bfnrtvxu0".contains(next))
                {
                    lost.get_or_insert(at);
                }
                at += 1 + usize::from(is_escape);
            }
            at += 1;
            if lost.is_some() {
                return lost;
            }
        }
    })
}
