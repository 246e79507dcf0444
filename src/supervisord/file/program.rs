//! Lowers a `[program]` or an `[eventlistener]` to one job for each of its processes.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::reader::SectionReader;
use super::values::{self, boolean, bytes, integer};
use crate::vocabulary::limits;

const KEYS: [&str; 31] = [
    "command",
    "process_name",
    "numprocs",
    "numprocs_start",
    "priority",
    "autostart",
    "autorestart",
    "startsecs",
    "startretries",
    "exitcodes",
    "stopsignal",
    "stopwaitsecs",
    "stopasgroup",
    "killasgroup",
    "user",
    "redirect_stderr",
    "environment",
    "directory",
    "umask",
    "serverurl",
    "stdout_logfile",
    "stdout_logfile_maxbytes",
    "stdout_logfile_backups",
    "stdout_capture_maxbytes",
    "stdout_events_enabled",
    "stdout_syslog",
    "stderr_logfile",
    "stderr_logfile_maxbytes",
    "stderr_logfile_backups",
    "stderr_capture_maxbytes",
    "stderr_events_enabled",
];
const MORE_KEYS: [&str; 4] = ["stderr_syslog", "events", "buffer_size", "result_handler"];
pub(super) const USUAL_PRIORITY: i64 = 999;

/// What all processes take from the rest of the file.
pub(super) struct Common<'a> {
    pub variables: &'a BTreeMap<String, String>,
    pub server_url: Option<String>,
    pub log_folder: &'a Path,
    /// What follows a process's name and stream in the name of an `AUTO` log.
    pub log_suffix: String,
    /// At the level `debug`, all output is also logged.
    pub logs_all: bool,
    /// The file has a `supervisor_stdout` listener, so the streams with `*_events_enabled` are copied to the log.
    pub logs_events: bool,
    pub descriptor_limit: Option<String>,
}

/// The jobs of one section within this group.
pub(super) fn lower(
    reader: &SectionReader<'_>,
    group: &str,
    group_priority: Option<i64>,
    common: &Common<'_>,
) -> Vec<Value> {
    let typed = reader.section.name.split_once(':').map_or("", |(_, name)| name);
    let Ok(program) = values::name(typed).map_err(|why| reader.error("", why)) else { return Vec::new() };
    let mut reader = reader.clone();
    reader.names.extend([("program_name", program), ("group_name", group.to_owned())]);
    reader.warn_of_unknown_keys(&[&KEYS[..], &MORE_KEYS].concat());
    if reader.raw("command").is_none() {
        reader.error("", "this section needs a `command`");
    }
    let (count, first) =
        (reader.get("numprocs", integer).unwrap_or(1), reader.get("numprocs_start", integer).unwrap_or(0));
    let pattern = reader.raw("process_name").unwrap_or("%(program_name)s").to_owned();
    if let Err(why) = values::name(&pattern) {
        reader.error("process_name", why);
    } else if count > limits::INSTANCES as i64 {
        reader.error("numprocs", format!("more processes than the limit of {}", limits::INSTANCES));
    } else if count > 1 && !pattern.contains("%(process_num)") {
        reader.error("numprocs", "several processes need names; add `process_name=%(program_name)s_%(process_num)02d`");
    } else {
        let shared = shared_keys(&reader, group_priority, common);
        let process = |number: i64| {
            let mut reader = reader.clone();
            reader.names.extend([("process_num", number.to_string()), ("numprocs", count.to_string())]);
            lower_process(reader, &pattern, group, &shared, common)
        };
        let mut jobs: Vec<Value> = (first..first.saturating_add(count)).map_while(process).collect();
        crate::system::sort::by(&mut jobs, |a, b| a["name"].as_str().cmp(&b["name"].as_str()));
        return jobs;
    }
    Vec::new()
}

/// The keys that are the same for each process. Those that are null are left out later.
fn shared_keys(reader: &SectionReader<'_>, group_priority: Option<i64>, common: &Common<'_>) -> Value {
    let number = |key, usual: i64| reader.get(key, integer).unwrap_or(usual).clamp(0, u32::MAX.into());
    let restarts_on = |typed: &str| match boolean(typed) {
        _ if typed.eq_ignore_ascii_case("unexpected") => Ok(Some("failure")),
        Ok(always) => Ok(always.then_some("exit")),
        Err(_) => Err(format!("expected true, false or unexpected, found {typed:?}")),
    };
    // supervisord restarts at most once a second. Here the delay starts at zero, and grows to a second only for a
    // program that keeps exiting at once.
    let restart = reader.get("autorestart", restarts_on).unwrap_or(Some("failure"));
    let restart = restart.map(|on| json!({"attempts": "unlimited", "delay": 0, "maxDelay": 1, "on": on}));
    let codes = reader.get("exitcodes", values::exit_codes).unwrap_or(vec![0]);
    let stops_group = reader.get("stopasgroup", boolean).unwrap_or(false);
    let kills_group = reader.get("killasgroup", boolean).unwrap_or(stops_group);
    if stops_group && !kills_group {
        reader.error("killasgroup", "this cannot be false while `stopasgroup` is true");
    }
    let priority = reader.get("priority", integer).unwrap_or(USUAL_PRIORITY);
    json!({
        "autostart": reader.get("autostart", boolean).unwrap_or(true),
        "priority": group_priority.filter(|of_group| *of_group != priority).map_or(json!(priority), |of_group| json!([of_group, priority])),
        "user": reader.text("user").filter(|user| !user.is_empty()),
        "userEnv": reader.raw("user").map(|_| false),
        "umask": reader.get("umask", values::octal).map(|mask| format!("{:03o}", mask & 0o777)),
        "rlimits": common.descriptor_limit.as_ref().map(|limit| json!({"nofile": limit})),
        "stdinOpen": true,
        "minUptime": number("startsecs", 1),
        "startRetries": number("startretries", 3),
        "restart": restart,
        "onlySuccessCodes": (!codes.contains(&0)).then_some(true),
        "successCodes": Some(&codes).filter(|codes| **codes != [0]),
        "stopSignal": reader.get("stopsignal", values::signal).unwrap_or("TERM".to_owned()),
        "stopGroup": stops_group,
        "killGroup": kills_group,
        // A `killTimeout` of zero would send SIGKILL without the stop signal first.
        "killTimeout": Some(number("stopwaitsecs", 10)).filter(|seconds| *seconds > 0).map_or(json!("100ms"), Value::from),
    })
}

fn lower_process(
    mut reader: SectionReader<'_>,
    pattern: &str,
    group: &str,
    shared: &Value,
    common: &Common<'_>,
) -> Option<Value> {
    let own = reader.get("environment", values::variables).unwrap_or_default();
    reader.variables.extend(own.clone());
    let (name, command) = (reader.expand("process_name", pattern)?, reader.text("command")?);
    let words = values::words(&command).unwrap_or_else(|why| {
        reader.warn("command", format!("this command will fail to start, since {why}"));
        vec![if command.trim().is_empty() { "(empty)".to_owned() } else { command }]
    });
    let mut variables = common.variables.clone();
    variables.extend(own);
    let server_url =
        reader.text("serverurl").filter(|url| !url.eq_ignore_ascii_case("auto")).or(common.server_url.clone());
    let mut job = json!({
        "name": if name == group { name.clone() } else { format!("{group}:{name}") },
        "exec": words,
        "workdir": reader.text("directory"),
        "env": variables,
        "envDefaults": {"SUPERVISOR_ENABLED": "1", "SUPERVISOR_GROUP_NAME": group, "SUPERVISOR_PROCESS_NAME": name},
        "logging": {"output": log_target(&reader, "stdout", &name, common)},
    });
    if let Some(url) = server_url {
        job["envDefaults"]["SUPERVISOR_SERVER_URL"] = url.into();
    }
    if reader.get("redirect_stderr", boolean) != Some(true) {
        job["logging"]["errorOutput"] = log_target(&reader, "stderr", &name, common);
    }
    let keys = job.as_object_mut()?;
    keys.extend(shared.as_object()?.clone());
    keys.retain(|_, value| !value.is_null());
    Some(job)
}

fn log_target(reader: &SectionReader<'_>, stream: &str, process: &str, common: &Common<'_>) -> Value {
    let key = |name: &str| format!("{stream}_{name}");
    let is_on = |name: &str| reader.get(&key(name), boolean).unwrap_or(false);
    // supervisord expands `%(…)s` twice in a log file's path.
    let path = reader
        .path(&key("logfile"))
        .and_then(|path| reader.expand(&key("logfile"), &path))
        .unwrap_or("auto".to_owned());
    let to_syslog = is_on("syslog") || path.eq_ignore_ascii_case("syslog");
    if to_syslog {
        reader.warn(&key("syslog"), "nothing is sent to syslog; these lines go to the supervisor's log instead");
    }
    if reader.get(&key("capture_maxbytes"), bytes).is_some_and(|size| size > 0) {
        reader.warn(&key("capture_maxbytes"), "nothing is captured; all output goes to the log file");
    }
    let mut target = match path.to_ascii_lowercase().as_str() {
        "" | "none" | "off" | "syslog" | "/dev/null" => json!({"path": "none"}),
        "auto" => {
            json!({"path": common.log_folder.join(format!("{process}-{stream}{}", common.log_suffix)).to_string_lossy(), "mode": "0600"})
        }
        // supervisord takes these words as file names, and `./` keeps `logging.output` from reading them as keywords.
        "log" | "stdout" | "stderr" => json!({"path": format!("./{path}")}),
        _ => json!({"path": path}),
    };
    let is_file = target["path"] != "none"
        && !["/dev/", "/proc/"].iter().any(|start| path.starts_with(start) && !path.starts_with("/dev/shm/"));
    let rotation = rotation(reader, &key("logfile"));
    if let (true, Some((size, files))) = (is_file, rotation) {
        (target["maxSize"], target["maxFiles"]) = (size.into(), files.into());
    }
    if (is_on("events_enabled") && common.logs_events || common.logs_all) && (is_file || target["path"] == "none")
        || to_syslog
    {
        target["copyToLog"] = true.into();
    }
    if target.as_object().is_some_and(|keys| keys.len() == 1) { target["path"].take() } else { target }
}

/// The size and the number of files for the log that `key` names.
pub(super) fn rotation(reader: &SectionReader<'_>, key: &str) -> Option<(i64, i64)> {
    let size = reader.get(&format!("{key}_maxbytes"), bytes).unwrap_or(50 << 20);
    let files = reader.get(&format!("{key}_backups"), integer).unwrap_or(10);
    (size > 0).then_some((size, files.clamp(0, u8::MAX.into())))
}
