//! Takes the header off a syslog message. What only resembles a header stays part of the text.

use crate::logs::Level;

const MONTHS: [&[u8]; 12] =
    [b"Jan", b"Feb", b"Mar", b"Apr", b"May", b"Jun", b"Jul", b"Aug", b"Sep", b"Oct", b"Nov", b"Dec"];

/// The level, and the text from its tag on, of a message by RFC 3164 or RFC 5424. `host` is this machine's name.
pub(super) fn parse(mut message: &[u8], host: &str) -> (Level, Vec<u8>) {
    while let [rest @ .., b'\0' | b'\n'] = message {
        message = rest;
    }
    // `logger --octet-count` puts the length first.
    let (first, counted) = split_word(message);
    let framed = split_priority(counted).filter(|_| first == counted.len().to_string().as_bytes());
    let Some((priority, rest)) = split_priority(message).or(framed) else { return (Level::Info, message.to_vec()) };
    let level = match priority % 8 {
        0..=3 => Level::Error,
        4 => Level::Warn,
        5 | 6 => Level::Info,
        _ => Level::Debug,
    };
    (level, by_rfc_5424(rest).unwrap_or_else(|| by_rfc_3164(rest, host).unwrap_or(rest).to_vec()))
}

/// The words of the text that may be its sender's tag: the first, and the second in case the first is a host name.
pub(super) fn tags(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = text.split(|byte| *byte == b' ').take(2).enumerate();
    let tags = words.filter(|(position, word)| *position == 0 || word.ends_with(b":"));
    tags.filter_map(|(_, word)| word.split(|byte| b"[:/".contains(byte)).next())
}

fn split_priority(message: &[u8]) -> Option<(u8, &[u8])> {
    let rest = message.strip_prefix(b"<")?;
    let end = rest.iter().take(4).position(|byte| *byte == b'>')?;
    Some((str::from_utf8(&rest[..end]).ok()?.parse().ok()?, &rest[end + 1..]))
}

fn split_word(text: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b' ', text).map_or((text, &[]), |space| (&text[..space], &text[space + 1..]))
}

fn is_rfc_3339(word: &[u8]) -> bool {
    word.contains(&b'T') && str::from_utf8(word).is_ok_and(|text| text.parse::<jiff::Timestamp>().is_ok())
}

/// `1 TIME HOST PROGRAM PID ID DATA TEXT`, where `-` stands for a field that is absent. The data is kept.
fn by_rfc_5424(message: &[u8]) -> Option<Vec<u8>> {
    let fields: Vec<&[u8]> = message.splitn(7, |byte| *byte == b' ').collect();
    let [b"1", time, _, program, _, _, rest] = fields[..] else { return None };
    let text = match split_word(rest) {
        _ if time != b"-" && !is_rfc_3339(time) => return None,
        (b"-", text) => text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text),
        ([b'[', ..], _) => rest,
        _ => return None,
    };
    Some(if program == b"-" { text.to_vec() } else { [program, b": ", text].concat() })
}

/// `Jan  2 03:04:05 [HOST] TAG: TEXT`, or as Go writes it for a network, with a time by RFC 3339 and a host.
fn by_rfc_3164<'a>(message: &'a [u8], host: &str) -> Option<&'a [u8]> {
    // A tag may contain spaces, so the first word is taken for the host only if it is a name of this machine.
    let is_our_name = |word: &[u8]| {
        [host, host.split('.').next().unwrap_or(host), "localhost"].iter().any(|name| name.as_bytes() == word)
    };
    let after_host =
        |text: &'a [u8]| Some(split_word(text)).filter(|(word, _)| is_our_name(word)).map(|(_, rest)| rest);
    match message {
        [_, _, _, b' ', _, _, b' ', _, _, b':', _, _, b':', _, _, b' ', rest @ ..]
            if MONTHS.contains(&&message[..3]) =>
        {
            // musl's tag is empty unless the program has set one.
            let rest = rest.strip_prefix(b": ").unwrap_or(rest);
            Some(after_host(rest).filter(|rest| split_word(rest).0.ends_with(b":")).unwrap_or(rest))
        }
        _ => Some(split_word(message)).filter(|(time, _)| is_rfc_3339(time)).and_then(|(_, rest)| after_host(rest)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_gives_its_level_and_all_of_its_text() {
        for (message, level, text) in [
            // glibc, musl, BusyBox and Go.
            ("<19>Jan  2 03:04:05 smtp[7]: lost\n", Level::Error, "smtp[7]: lost"),
            ("<14>Jan  2 03:04:05 my app: up", Level::Info, "my app: up"),
            ("<14>Jan  2 03:04:05 : no tag", Level::Info, "no tag"),
            ("28 <13>Jan  2 03:04:05 T: count", Level::Info, "T: count"),
            ("2 <13> is no count", Level::Info, "2 <13> is no count"),
            // `logger --rfc3164`, and Go for a network.
            ("<13>Jan 12 03:04:05 box cron: ran", Level::Info, "cron: ran"),
            ("<13>Jan 12 03:04:05 other cron: ran", Level::Info, "other cron: ran"),
            ("<13>2026-01-02T03:04:05+01:00 box.lan go[7]: ran\n", Level::Info, "go[7]: ran"),
            ("<12>1 2026-01-02T03:04:05Z host app 7 - - slow", Level::Warn, "app: slow"),
            ("<12>1 - - - - - - \u{feff}slow", Level::Warn, "slow"),
            ("<12>1 - host app 7 - [a b=\"c d\"] slow", Level::Warn, "app: [a b=\"c d\"] slow"),
            // Python sends no header.
            ("<15>python says\0", Level::Debug, "python says"),
            ("<11>1 of 3 payment workers has - failed\0", Level::Error, "1 of 3 payment workers has - failed"),
            ("<11>1 - a list that has many items\0", Level::Error, "1 - a list that has many items"),
            ("<11>job 12 03:04:05 late\0", Level::Error, "job 12 03:04:05 late"),
            ("<11>2026-01-02T03:04:05Z was the time\0", Level::Error, "2026-01-02T03:04:05Z was the time"),
            ("<x> no header", Level::Info, "<x> no header"),
        ] {
            assert_eq!(parse(message.as_bytes(), "box.lan"), (level, text.as_bytes().to_vec()), "{message}");
        }
    }
}
