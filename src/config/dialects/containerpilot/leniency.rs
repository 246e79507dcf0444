//! Amends odd values that ContainerPilot's decoder accepts to what they mean there, and warns of each.
//!
//! This runs before decoding, and amends only keys that ContainerPilot has.

use serde_json::Value;

use crate::config::document::{Leaf, Place, same_key};

/// About two hundred years, which stands for no limit.
const FOR_EVER: &str = "6000000000";

/// ContainerPilot's keys in one block: first the plain keys, then the nested blocks with their own keys.
struct Keys(&'static [&'static str], &'static [(&'static str, Keys)]);

const RAW: Keys = Keys(&["raw"], &[]);
const JOB: Keys = Keys(
    &["name", "exec", "port", "initial_status", "interfaces", "tags", "timeout", "restarts", "stopTimeout"],
    &[
        ("when", Keys(&["interval", "source", "once", "each", "timeout"], &[])),
        ("health", Keys(&["exec", "timeout", "interval", "ttl"], &[("logging", RAW)])),
        ("consul", Keys(&["enableTagOverride", "deregisterCriticalServiceAfter"], &[])),
        ("logging", RAW),
    ],
);
const TLS: Keys = Keys(&["cafile", "capath", "clientcert", "clientkey", "servername", "verify"], &[]);
const METRIC: Keys = Keys(&["namespace", "subsystem", "name", "help", "type"], &[]);
const ROOT: Keys = Keys(
    &["stopTimeout"],
    &[
        ("consul", Keys(&["address", "scheme", "token"], &[("tls", TLS)])),
        ("logging", Keys(&["level", "format", "output"], &[])),
        ("control", Keys(&["socket"], &[])),
        ("jobs", JOB),
        ("watches", Keys(&["name", "interval", "tag", "dc"], &[])),
        ("telemetry", Keys(&["port", "interfaces", "tags"], &[("metrics", METRIC)])),
    ],
);

/// Whether the file was written for ContainerPilot: it has `consul`, which ContainerPilot requires, and only keys that
/// ContainerPilot knows.
pub(in crate::config) fn is_containerpilots(root: Place<'_>) -> bool {
    root.key("consul").exists() && ROOT.cover(root)
}

impl Keys {
    fn cover(&self, block: Place<'_>) -> bool {
        let Self(plain, blocks) = self;
        block.entries().all(|(key, value)| match blocks.iter().find(|(known, _)| same_key(known, key)) {
            // ContainerPilot ignores a map in place of the list `jobs` or `watches`, so the map's keys can be anything.
            Some(("jobs" | "watches", inner))
                if value.is_object() && value.entries().all(|(_, entry)| entry.is_object()) =>
            {
                value.entries().all(|(_, entry)| inner.cover(entry) || JOB.cover(entry))
            }
            Some((_, inner)) => value.items().all(|item| inner.cover(item)),
            None => plain.iter().any(|known| same_key(known, key)),
        })
    }
}

pub(in crate::config) fn amend(root: Place<'_>) {
    // Useless values are tolerated only in a file written for ContainerPilot. In any other file they stay errors.
    let is_its_file = is_containerpilots(root);
    whole_seconds(root.key("stopTimeout"));
    truth(root.key("consul").key("tls").key("verify"));
    port(root.key("telemetry").key("port"), is_its_file);
    tags(root.key("telemetry").key("tags"));
    for job in entries(root.key("jobs"), &["name"], is_its_file) {
        amend_job(job, is_its_file);
    }
    for watch in entries(root.key("watches"), &["name", "key", "prefix"], is_its_file) {
        whole_seconds(watch.key("interval"));
    }
    warn_of_odd_values(root);
}

fn amend_job(job: Place<'_>, is_its_file: bool) {
    let (when, health, service) = (job.key("when"), job.key("health"), job.key("consul"));
    let has_port = port(job.key("port"), is_its_file);
    if has_port || (job.key("deploy").exists() && !job.key("deploy").key("listen").exists()) {
        tags(job.key("tags"));
        truth(service.key("enableTagOverride"));
        limit(service.key("deregisterCriticalServiceAfter"));
    } else {
        for key in ["tags", "interfaces", "initial_status", "consul"].into_iter().filter(|key| job.key(key).exists()) {
            ignore(job.key(key), &format!("`{key}` has no effect without a `port`"));
        }
    }
    for block in [job, health] {
        command(block.key("exec"), is_its_file);
        truth(block.key("logging").key("raw"));
    }
    for place in [health.key("interval"), health.key("ttl")] {
        whole_seconds(place);
    }
    if is_its_file {
        for place in [job.key("timeout"), when.key("interval"), health.key("timeout")] {
            boolean_as_number(place);
        }
        if matches!(job.key("name").leaf(), Some(leaf @ Leaf::Text(name)) if is_blank(leaf) && !name.is_empty()) {
            job.key("name").warn_of_value(|| "this name is blank".to_owned());
        }
    }
    limit(job.key("stopTimeout"));
    limit(when.key("timeout"));
    if is_negative(health.key("timeout")) {
        read_as(health.key("timeout"), "0");
    }
    if when.key("timeout").exists() && matches!(when.key("interval").leaf(), Some(leaf) if !is_blank(leaf)) {
        // `RawWhen::lower` warns that `timeout` has no effect on a schedule.
        when.key("timeout").set_aside();
    }
    match job.key("restarts").leaf() {
        Some(Leaf::Number(f64::INFINITY)) => read_as(job.key("restarts"), "unlimited"),
        Some(Leaf::Number(count)) if count > 0.0 && count.fract() != 0.0 => {
            read_as(job.key("restarts"), &count.trunc().to_string())
        }
        Some(Leaf::Text(count))
            if count.parse::<u64>().is_err() && count.parse::<f64>().is_ok_and(|count| count >= 0.0) =>
        {
            job.key("restarts").warn_of_value(|| "expected a whole number; a fraction is cut off".to_owned())
        }
        _ => {}
    }
    let variables = job.key("env").entries().chain(job.key("envDefaults").entries()).map(|(_, value)| (value, true));
    for (value, may_be_secret) in variables.chain(service.key("meta").entries().map(|(_, value)| (value, false))) {
        if let (Some(spelling), Some(Leaf::Number(number))) = (value.spelling(), value.leaf())
            && spelling != number.to_string()
            && spelling.parse::<i64>().is_err()
        {
            let message = || "this number does not keep its spelling; put it in quotes".to_owned();
            if may_be_secret { value.warn(message) } else { value.warn_of_value(message) }
        }
    }
}

/// Warns of values that are accepted unchanged, but are probably mistakes.
fn warn_of_odd_values(root: Place<'_>) {
    let verify = root.key("consul").key("tls").key("verify");
    let blanks = [
        (root.key("stopTimeout"), "the default holds"),
        (root.key("control").key("socket"), "the default holds"),
        (root.key("stateDir"), "the default holds"),
        (verify, "the certificate is not verified"),
    ];
    let of_jobs = root.key("jobs").items().map(|job| (job.key("health").key("ttl"), "the default holds"));
    for (place, effect) in blanks.into_iter().chain(of_jobs).filter(|(place, _)| place.leaf().is_some_and(is_blank)) {
        place.warn(|| format!("this is empty, so {effect}"));
    }
    if matches!(root.key("consul").leaf(), Some(Leaf::Bool(_) | Leaf::Number(_))) {
        root.key("consul").warn_of_value(|| "expected an address such as \"localhost:8500\"".to_owned());
    }
}

fn is_blank(leaf: Leaf<'_>) -> bool {
    matches!(leaf, Leaf::Text(text) if text.trim().is_empty())
}

fn is_negative(place: Place<'_>) -> bool {
    match place.leaf() {
        Some(Leaf::Number(number)) => number < 0.0,
        Some(Leaf::Text(text)) => {
            text.strip_prefix('-').is_some_and(|rest| crate::config::blocks::values::parse_duration(rest).is_ok())
        }
        Some(Leaf::Bool(_)) | None => false,
    }
}

fn read_as(place: Place<'_>, text: &str) {
    place.warn_of_value(|| format!("this is read as `{text}`"));
    place.amend(text);
}

fn ignore(place: Place<'_>, why: &str) {
    place.warn_of_value(|| why.to_owned());
    place.set_aside();
}

/// The entries of a list of blocks. A single block counts as a list of one if it has one of the `telling` keys.
fn entries<'a>(list: Place<'a>, telling: &[&'static str], is_its_file: bool) -> Vec<Place<'a>> {
    let is_other_object = list.is_object() && !telling.iter().any(|key| list.key(key).exists());
    if list.leaf().is_some_and(is_blank) || (is_its_file && (list.leaf().is_some() || is_other_object)) {
        ignore(list, "this is not a list, so it is ignored");
    }
    let (blocks, nulls): (Vec<_>, Vec<_>) = list.items().partition(|item| item.exists());
    for null in nulls {
        ignore(null, "a null in this list is ignored");
    }
    blocks
}

fn tags(list: Place<'_>) {
    for null in list.items().filter(|tag| !tag.exists()) {
        ignore(null, "a null in this list is ignored");
    }
}

fn boolean_as_number(place: Place<'_>) {
    if let Some(Leaf::Bool(flag)) = place.leaf() {
        read_as(place, &u8::from(flag).to_string());
    }
}

/// Amends a time limit. A negative one is ignored.
fn limit(place: Place<'_>) {
    boolean_as_number(place);
    if is_negative(place) {
        ignore(place, "a negative time is read as none");
    }
}

fn truth(place: Place<'_>) {
    if matches!(place.leaf(), Some(Leaf::Number(number)) if number != 0.0 && number != 1.0) {
        read_as(place, "true");
    }
}

/// Returns the number in an integer field. Go's spellings, such as `0x50` and `1_000`, are amended to decimal.
fn integer(place: Place<'_>) -> Option<f64> {
    boolean_as_number(place);
    let text = match place.leaf()? {
        Leaf::Bool(flag) => return Some(u8::from(flag).into()),
        Leaf::Number(number) => return Some(number),
        Leaf::Text(text) => text.trim(),
    };
    if let Ok(number) = text.parse::<i64>() {
        if text.starts_with('0') && i64::from_str_radix(text, 8).is_ok_and(|octal| octal != number) {
            place.warn_of_value(|| format!("this is read as {number}, where ContainerPilot takes it for octal"));
        }
        return Some(number as f64);
    }
    let plain = text.replace('_', "").to_ascii_lowercase();
    let prefixed =
        [("0x", 16), ("0o", 8), ("0b", 2), ("", 10)].map(|(prefix, radix)| (plain.strip_prefix(prefix), radix));
    let number = prefixed.into_iter().find_map(|(digits, radix)| i64::from_str_radix(digits?, radix).ok())?;
    read_as(place, &number.to_string());
    Some(number as f64)
}

fn whole_seconds(place: Place<'_>) {
    if integer(place)
        .is_some_and(|seconds| seconds.is_nan() || seconds > crate::vocabulary::limits::DURATION.as_secs_f64())
    {
        read_as(place, FOR_EVER);
    }
}

/// Amends a port, and returns whether one remains, valid or not.
fn port(place: Place<'_>, is_its_file: bool) -> bool {
    if is_its_file && matches!(place.leaf(), Some(Leaf::Text(""))) {
        read_as(place, "0");
        return false;
    }
    match integer(place) {
        Some(port) if (0.0..65_536.0).contains(&port) => {
            if port.fract() != 0.0 {
                read_as(place, &port.trunc().to_string());
            }
            port >= 1.0
        }
        Some(_) if is_its_file => {
            ignore(place, "this is no port from 1 to 65535, so it is ignored");
            false
        }
        _ => place.exists(),
    }
}

fn command(exec: Place<'_>, is_its_file: bool) {
    if !is_its_file || exec.is_object() {
        return;
    }
    if matches!(exec.leaf(), Some(Leaf::Bool(_) | Leaf::Number(_))) {
        exec.warn_of_value(|| "a command is a string or a list; put it in quotes".to_owned());
    }
    for word in exec.items().filter(|word| word.leaf().is_none()) {
        read_as(word, &as_go_prints(&word.to_json()));
    }
    if let Some(program) = exec.items().next().filter(|word| word.leaf().is_some_and(is_blank)) {
        program.warn(|| "the command is empty, so it will fail to start".to_owned());
        program.amend("(empty)");
    }
}

fn as_go_prints(value: &Value) -> String {
    let join = |parts: Vec<String>| parts.join(" ");
    match value {
        Value::Null => "<nil>".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => format!("[{}]", join(items.iter().map(as_go_prints).collect())),
        Value::Object(entries) => {
            format!(
                "map[{}]",
                join(entries.iter().map(|(key, value)| format!("{key}:{}", as_go_prints(value))).collect())
            )
        }
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}
