//! What a Consul agent would refuse from us, found before anything is sent.

use std::time::Duration;

use crate::config::blocks::interfaces::Interface;
use crate::config::blocks::job::JobSpec;
use crate::config::document::Place;

const META_PAIRS: usize = 64;
const META_KEY_BYTES: usize = 128;
const META_VALUE_BYTES: usize = 512;

fn refuse(place: Place<'_>, why: &str) {
    place.hazard(format!("Consul will refuse this: {why}"));
}

fn refuse_value(place: Place<'_>, why: &str, value: impl std::fmt::Debug) {
    refuse(place, &format!("{why} (found {value:?})"));
}

/// Reports a name with a character that does not print. The agent accepts such a name in a request's body, but not in
/// the URL path that later updates or removes the entry.
pub(in crate::config) fn check_name(name: &str, place: Place<'_>) {
    if name.contains(|c: char| c.is_control() || (c.is_whitespace() && c != ' ')) {
        refuse_value(place, "a name cannot hold a character that does not print", name);
    }
}

pub(in crate::config) fn check_interfaces(interfaces: &[Interface], place: Place<'_>) {
    let is_unspecified =
        |interface: &&Interface| matches!(interface, Interface::Static(address) if address.is_unspecified());
    if let Some(interface) = interfaces.iter().find(is_unspecified) {
        refuse_value(place, "a service needs an address that others can reach", interface.to_string());
    }
}

pub(in crate::config) fn check_job(job: &JobSpec, place: Place<'_>) {
    let Some(service) = &job.service else { return };
    let (block, meta) = (place.key("consul"), place.key("consul").key("meta"));
    check_interfaces(&service.interfaces, place.key("interfaces"));
    check_name(&service.name, block.key("name"));
    if service.name.contains('/') && service.name.split('/').any(|segment| matches!(segment, "" | "." | "..")) {
        refuse_value(
            block.key("name"),
            "a service with `//` or `/../` in its name could never be removed",
            &service.name,
        );
    }
    for check in &job.checks {
        check_name(&check.id, place.key("checks"));
    }
    if service.meta.len() > META_PAIRS {
        refuse(meta, &format!("a service has at most {META_PAIRS} entries"));
    }
    for (key, value) in service.meta.iter().take(crate::vocabulary::limits::DIAGNOSTICS) {
        let is_word = !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        if !is_word || key.len() > META_KEY_BYTES {
            refuse(meta.entry(key), &format!("a key is up to {META_KEY_BYTES} letters, digits, `_` and `-`"));
        } else if key.starts_with("consul-") {
            refuse(meta.entry(key), "keys that begin with `consul-` are reserved");
        } else if value.len() > META_VALUE_BYTES {
            refuse(meta.entry(key), &format!("a value has at most {META_VALUE_BYTES} bytes"));
        }
    }
    if service.weights.is_some_and(|weights| weights.passing == 0) {
        refuse_value(block.key("weights").key("passing"), "the weight of a passing service is at least 1", 0);
    }
    if service.deregister_critical_after.is_some_and(|after| after < Duration::from_secs(60)) {
        block.key("deregisterCriticalServiceAfter").warn_of_value(|| "Consul waits for at least a minute".to_owned());
    }
}
