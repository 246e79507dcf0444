//! Bounds on input and on memory. docs/guarantees.md lists them.

use std::time::Duration;

const MIB: usize = 1024 * 1024;

/// Bytes in a configuration, check file, Procfile or env file, and in a template's output.
pub(crate) const FILE_BYTES: usize = 16 * MIB;
/// Lists and objects inside one another.
pub(crate) const NESTING: usize = 64;
/// Values in one document.
pub(crate) const VALUES: usize = 2_000_000;
/// Iterations of all of a template's loops together, and items in one list that it makes.
pub(crate) const TEMPLATE_ITERATIONS: usize = 1_000_000;
/// Words of a template that are evaluated, counting each time that a loop or a call comes to them.
pub(crate) const TEMPLATE_STEPS: usize = 5_000_000;
/// Bytes that all of a template's function calls may read and produce together.
pub(crate) const TEMPLATE_WORK_BYTES: usize = 256 * MIB;
/// `else if` and `else with` in one template. The engine's parser recurses for each, without a limit.
pub(crate) const TEMPLATE_ALTERNATIVES: usize = 500;
/// Job instances in one configuration.
pub(crate) const INSTANCES: usize = 50_000;
/// Instances of one job.
pub(crate) const REPLICAS: u32 = 1_000;
/// Checks in one configuration, where each replica has its own.
pub(crate) const CHECKS: usize = 100_000;
/// Checks of one job. Each result is weighed against all the others.
pub(crate) const CHECKS_OF_JOB: usize = 250;
/// Watches in one configuration.
pub(crate) const WATCHES: usize = 10_000;
/// Starts under way at once, each on a thread. Only those that hang ever come near it.
pub(crate) const STARTS: usize = 64;
/// Errors, and warnings, reported for one file.
pub(crate) const DIAGNOSTICS: usize = 50;
/// The longest duration. It keeps arithmetic on instants from overflowing.
pub(crate) const DURATION: Duration = Duration::from_secs(300 * 365 * 24 * 3600);
/// Bytes kept of a check's output.
pub(crate) const CHECK_OUTPUT: usize = 4096;
/// Bytes after which a log line is split.
pub(crate) const LINE_BYTES: usize = 64 * 1024;
/// How much of a line that is passed on unchanged waits for its end, so that no other comes between.
pub(crate) const UNSTAMPED_LINE_BYTES: usize = MIB;
/// Files that one configuration includes.
pub(crate) const INCLUDES: usize = 10_000;
/// Bytes of our own log lines that wait for a stalled output.
pub(crate) const OWN_LOG_BYTES: usize = MIB;
/// Bytes of recent lines kept for one job.
pub(crate) const TAIL_BYTES: usize = 128 * 1024;
/// Bytes of recent lines kept for all jobs together.
pub(crate) const ALL_TAILS_BYTES: usize = 16 * MIB;
/// Lines in one answer to `pilotlight logs`.
pub(crate) const TAIL_LINES: usize = 20_000;
/// Events kept for `pilotlight events`.
pub(crate) const EVENT_HISTORY: usize = 4096;
/// Bytes in the body of a request to the control socket.
pub(crate) const REQUEST_BYTES: usize = MIB;
/// Open connections to the control socket for each class of caller, and to the telemetry port.
pub(crate) const CONNECTIONS: usize = 256;
/// Requests for a reload that may wait at once.
pub(crate) const WAITING_RELOADS: usize = 256;
/// Checks registered through the control socket.
pub(crate) const RUNTIME_CHECKS: usize = 1_000;
/// Bytes in the definition of one of those.
pub(crate) const REGISTRATION_BYTES: usize = 64 * 1024;
/// Bytes to which the control socket may grow the environment. The kernel refuses much more at exec.
pub(crate) const ENVIRONMENT_BYTES: usize = MIB;
/// Bytes in one variable, which is the kernel's limit.
pub(crate) const VARIABLE_BYTES: usize = 128 * 1024 - 2;
/// Bytes in one answer from Consul.
pub(crate) const CATALOG_ANSWER_BYTES: usize = 64 * MIB;
/// Registrations and heartbeats under way at once.
pub(crate) const CATALOG_CALLS: usize = 8;
/// Each blocking query holds a connection, and by default an agent gives one client 200 of those.
pub(crate) const BLOCKING_QUERIES: usize = 128;
