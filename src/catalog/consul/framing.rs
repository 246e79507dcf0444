//! Rewrites the head of an answer so that awc reads it as Consul's own client would.
//!
//! The agent's answers need none of this, but a proxy in front of it may send what awc gets wrong. awc refuses more
//! than 96 fields, a folded line and a repeated `Content-Length`. It takes a 103 for the final answer, and it reads no
//! body from an HTTP/1.1 answer that ends by closing the connection.

pub(super) const INDEX: &str = "X-Consul-Index";
pub(super) const FILTERED: &str = "X-Consul-Results-Filtered-By-ACLs";

/// Rewrites a final head to hold only the fields that the client reads, and only one way to find the end of the body.
pub(super) fn simplify_head(head: &[u8]) -> Vec<u8> {
    let text = String::from_utf8_lossy(head);
    let fields = text.lines().skip(1).filter(|line| line.starts_with(|first| !matches!(first, ' ' | '\t')));
    let fields: Option<Vec<(&str, &str)>> = fields.map(|line| line.split_once(':')).collect();
    // A head that is not valid stays as it is, for awc to refuse.
    let (Some((version, status)), Some(fields)) = (text.lines().next().and_then(|line| line.split_once(' ')), fields)
    else {
        return head.to_vec();
    };
    let values_of = |wanted: &str| -> Vec<&str> {
        let named = fields.iter().filter(|(name, _)| name.trim_end().eq_ignore_ascii_case(wanted));
        named.flat_map(|(_, values)| values.split(',')).map(str::trim).collect()
    };

    let mut kept = Vec::new();
    let (codings, mut lengths) = (values_of("Transfer-Encoding"), values_of("Content-Length"));
    // Lengths that differ are all passed on, so that awc refuses the answer.
    lengths.dedup_by_key(|length| length.trim_start_matches('0').to_owned());
    match codings.last() {
        Some(last) if last.eq_ignore_ascii_case("chunked") => kept.push(("Transfer-Encoding", "chunked")),
        Some(_) => {}
        None => kept.extend(lengths.into_iter().map(|length| ("Content-Length", length))),
    }
    // With neither field the body ends when the connection closes, which awc supports only in an HTTP/1.0 answer.
    let mut simple = format!("HTTP/1.{} {status}\r\n", u8::from(!kept.is_empty()));
    if version == "HTTP/1.0" || values_of("Connection").iter().any(|option| option.eq_ignore_ascii_case("close")) {
        kept.push(("Connection", "close"));
    }
    kept.extend([INDEX, FILTERED].into_iter().filter_map(|name| Some((name, *values_of(name).first()?))));
    for (name, value) in kept {
        simple += &format!("{name}: {value}\r\n");
    }
    (simple + "\r\n").into_bytes()
}
