//! Bounds on input and on memory. docs/guarantees.md lists them.

use std::time::Duration;

const MIB: usize = 1024 * 1024;

/// Bytes in a configuration, check file, Procfile or env file, and in a template's output.
pub(crate) const FILE_BYTES: usize = 16 * MIB;
/// Depth to which lists and objects may be nested.
pub(crate) const NESTING: usize = 64;
/// Values in one document.
pub(crate) const VALUES: usize = 2_000_000;
/// Iterations of all of a template's loops together, and items in one list that it makes.
pub(crate) const TEMPLATE_ITERATIONS: usize = 1_000_000;
/// Template words evaluated. A word counts again each time that a loop or a call reaches it.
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
/// Checks of one job. Handling one check's result takes a pass over all of the job's checks.
pub(crate) const CHECKS_OF_JOB: usize = 250;
/// Watches in one configuration.
pub(crate) const WATCHES: usize = 10_000;
/// Process starts under way at once, each on a thread. The limit is reached only when starts hang.
pub(crate) const STARTS: usize = 64;
/// Errors, and warnings, reported for one file.
pub(crate) const DIAGNOSTICS: usize = 50;
/// The longest duration. It keeps arithmetic on instants from overflowing.
pub(crate) const DURATION: Duration = Duration::from_secs(300 * 365 * 24 * 3600);
/// Bytes kept of a check's output.
pub(crate) const CHECK_OUTPUT: usize = 4096;
/// Bytes after which a log line is split.
pub(crate) const LINE_BYTES: usize = 64 * 1024;
/// Bytes of an unfinished, unstamped line that are buffered, so that no other line is written into the middle of it.
pub(crate) const UNSTAMPED_LINE_BYTES: usize = MIB;
/// Files that one configuration includes.
pub(crate) const INCLUDES: usize = 10_000;
/// Bytes of the supervisor's own log lines that are queued while the output is stalled.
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
/// Bytes in the definition of one check that is registered through the control socket.
pub(crate) const REGISTRATION_BYTES: usize = 64 * 1024;
/// Bytes to which the control socket may grow the environment. The kernel refuses much more at exec.
pub(crate) const ENVIRONMENT_BYTES: usize = MIB;
/// Bytes in one variable, which is the kernel's limit.
pub(crate) const VARIABLE_BYTES: usize = 128 * 1024 - 2;
/// Bytes in one answer from Consul.
pub(crate) const CATALOG_ANSWER_BYTES: usize = 64 * MIB;
/// Registrations and heartbeats under way at once.
pub(crate) const CATALOG_CALLS: usize = 8;
/// Blocking queries open at once. Each holds a connection, and by default a Consul agent allows a client 200.
pub(crate) const BLOCKING_QUERIES: usize = 128;
