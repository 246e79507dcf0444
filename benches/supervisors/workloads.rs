//! The workloads: who takes part in each, and how it is measured.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::process::Command;
use std::sync::mpsc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use serde_json::json;

use crate::figures::{Figure, Samples, millis, percentile};
use crate::http::Server;
use crate::options::{Options, Workload};
use crate::peers::Peer;
use crate::processes::{self, now, poll};
use crate::rig::{Rig, Stamp, Trial, VICTIMS, find_program};
use crate::work::{Work, configure, pilot};
use crate::{Result, proxy, shapes};

/// runsvdir supports no more services than this, and some of the other peers would take minutes.
const MOST_JOBS_OF_PEERS: usize = 1000;
/// A stop that takes longer than this counts as a hang.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
const SECOND: Duration = Duration::from_secs(1);

impl Workload {
    pub fn sizes(self, options: &Options) -> Vec<usize> {
        match self {
            Self::Serve => options.jobs.iter().map(|jobs| jobs.get()).collect(),
            Self::Chain | Self::SupervisordFile => vec![100],
            Self::Top => vec![1000],
            Self::Gated => vec![4],
            Self::Logs | Self::PlainLogs => vec![options.lines.get()],
            Self::Launch => vec![51],
            Self::Checks => vec![options.checks.get()],
            Self::Event if options.most_jobs() > 10 => vec![10, options.most_jobs()],
            Self::Event => vec![10],
            Self::Flood | Self::Orphans => vec![VICTIMS],
            Self::Shapes => vec![9000],
            Self::Status => vec![options.most_jobs().min(1000)],
            Self::Proxy => vec![options.connections.get()],
            Self::HttpProxy => vec![64],
        }
    }

    pub fn suits(self, peer: Peer, size: usize, rig: &Rig) -> bool {
        use Peer::{Containerpilot, Floor, Haproxy, Horust, Pilotlight, S6, Supervisord, Tini};
        match self {
            Self::Serve if size > MOST_JOBS_OF_PEERS => matches!(peer, Floor | Pilotlight),
            Self::Serve => !matches!(peer, Tini | Haproxy),
            Self::Chain => matches!(peer, Floor | Pilotlight | Containerpilot | Horust),
            Self::Gated => matches!(peer, Pilotlight | Containerpilot),
            Self::Logs => matches!(peer, Floor | Pilotlight | Containerpilot | S6 | Supervisord),
            Self::PlainLogs => matches!(peer, Floor | Pilotlight),
            Self::SupervisordFile => matches!(peer, Pilotlight | Supervisord),
            Self::Launch => matches!(peer, Pilotlight | Tini),
            Self::Checks | Self::Event | Self::Flood | Self::Orphans | Self::Shapes | Self::Status | Self::Top => {
                peer == Pilotlight
            }
            Self::Proxy | Self::HttpProxy => matches!(peer, Pilotlight | Haproxy) && rig.wrk.is_some(),
        }
    }

    pub fn run(self, rig: &Rig, peer: Peer, size: usize) -> Result<Samples> {
        let trial = &mut Trial::new(rig, peer)?;
        match self {
            Self::Serve => serve(trial, size),
            Self::Chain => sequence(trial, Figure::Chain, Work::Chain(size), size),
            Self::Gated => sequence(trial, Figure::Gated, Work::Gated(size), size),
            Self::Logs => logs(trial, size, Figure::Logs),
            Self::PlainLogs => logs(trial, size, Figure::PlainLogs),
            Self::SupervisordFile => supervisord_file(trial, size),
            Self::Top => top(trial, size),
            Self::Launch => launch(trial, size),
            Self::Checks => checks(trial, size),
            Self::Event => event(trial, size),
            Self::Flood => flood(trial, size),
            Self::Orphans => orphans(trial, size),
            Self::Shapes => shapes::measure(rig, size),
            Self::Status => status(trial, size),
            Self::Proxy => proxy::measure(trial, size),
            Self::HttpProxy => proxy::measure_http(trial, size),
        }
    }
}

fn time_to_last(supervisor: Stamp, jobs: &[Stamp]) -> f64 {
    jobs.iter().map(|job| millis(job.time - supervisor.time)).fold(0.0, f64::max)
}

fn serve(trial: &mut Trial, count: usize) -> Result<Samples> {
    let supervisor = trial.start(configure(trial, Work::Serve(count))?)?;
    let jobs = trial.stamps(count)?;
    let mut samples = vec![(Figure::Start(count), time_to_last(supervisor, &jobs))];

    if trial.peer != Peer::Floor {
        // runit pauses after the exit of a job that has run for less than a second, and nitro for less than two.
        sleep(2 * SECOND + SECOND / 10);
        let job_pids: HashSet<_> = jobs.iter().map(|job| job.pid).collect();
        let own: Vec<_> = processes::descendants().into_iter().filter(|pid| !job_pids.contains(pid)).collect();
        samples.push((Figure::Memory(count), processes::memory(&own, "Pss:")?));
        samples.push((Figure::Anonymous(count), processes::memory(&own, "Pss_Anon:")?));
        if count == 1 {
            let before = processes::switches(&own)?;
            sleep(SECOND);
            samples.push((Figure::WakeUps, processes::switches(&own)?.saturating_sub(before) as f64));
        }
    }

    if count == 1 {
        samples.push((Figure::Restart, trial.time_to_start(jobs[0].pid, Signal::SIGKILL)?));
    } else if trial.peer != Peer::Floor {
        let asked = now();
        // SIGTERM would end runsvdir alone.
        kill(supervisor.pid, if trial.peer == Peer::Runit { Signal::SIGHUP } else { Signal::SIGTERM })?;
        let stopped = poll(STOP_PATIENCE, Duration::from_millis(1), || Ok(processes::are_all_gone()))?;
        samples.push((Figure::Stop(count), if stopped { millis(now() - asked) } else { f64::INFINITY }));
    }
    Ok(samples)
}

fn sequence(trial: &mut Trial, figure: Figure, work: Work, count: usize) -> Result<Samples> {
    let supervisor = trial.start(configure(trial, work)?)?;
    Ok(vec![(figure, time_to_last(supervisor, &trial.stamps(count)?))])
}

/// The rate at which the job can print. It counts only if every line then arrives.
fn logs(trial: &mut Trial, lines: usize, figure: Figure) -> Result<Samples> {
    let (mut command, log) = (configure(trial, Work::Print(lines))?, trial.path("log"));
    if figure == Figure::PlainLogs && trial.peer == Peer::Pilotlight {
        command =
            pilot(trial, json!({"logging": {"format": "plain"}, "jobs": Work::Print(lines).job_list(&trial.rig.job)}))?;
    }
    command.stdout(File::options().create(true).append(true).open(&log)?);
    trial.start(command)?;
    let stamps = trial.stamps(2)?;
    trial.until("every line", |_| Ok(memchr::memchr_iter(b'\n', &fs::read(&log)?).count() >= lines))?;
    Ok(vec![(figure, lines as f64 * 100.0 / 1e6 / (stamps[1].time - stamps[0].time).as_secs_f64())])
}

/// The median time that a command takes to succeed.
fn time_command(mut command: Command, times: usize) -> Result<f64> {
    let time = |_| {
        let began = Instant::now();
        let status = command.status()?;
        if status.success() { Ok(millis(began.elapsed())) } else { Err(format!("it ended with {status}").into()) }
    };
    Ok(percentile(&(0..times).map(time).collect::<Result<Vec<_>>>()?, 0.5))
}

fn launch(trial: &Trial, times: usize) -> Result<Samples> {
    // Pilotlight gets a configuration that only moves its socket and state into the trial's folder.
    let is_tini = trial.peer == Peer::Tini;
    let mut command = if is_tini { trial.program() } else { pilot(trial, json!({}))? };
    // Outside PID 1, tini is a subreaper only when asked.
    command.args(is_tini.then_some("-s")).arg("--");
    command.arg(find_program("true").ok_or("`true` is not on PATH")?);
    Ok(vec![(Figure::Launch, time_command(command, times)?)])
}

fn checks(trial: &mut Trial, count: usize) -> Result<Samples> {
    let server = Server::bind(0)?;
    let address = server.address()?;
    let check =
        |index| json!({"name": format!("check{index}"), "http": format!("http://{address}/{index}"), "interval": "1s"});
    let config =
        json!({"jobs": Work::Serve(1).job_list(&trial.rig.job), "checks": Vec::from_iter((0..count).map(check))});
    let supervisor = trial.start(pilot(trial, config)?)?;
    trial.stamps(1)?;

    // The first two probes of a check are not an interval apart, so measuring begins after them.
    let (sender, requests) = mpsc::channel();
    let observe = move |path: &str| _ = sender.send((path.to_owned(), now()));
    server.serve_until(async { tokio::time::sleep(2 * SECOND).await }, observe.clone())?;
    let (began, used) = (now(), processes::cpu_time(supervisor.pid)?);
    server.serve_until(async { tokio::time::sleep(2 * trial.rig.options.seconds as u32 * SECOND).await }, observe)?;
    let (elapsed, used) = ((now() - began).as_secs_f64(), processes::cpu_time(supervisor.pid)? - used);

    let mut arrivals = HashMap::<String, Vec<f64>>::new();
    for (path, time) in requests.try_iter().filter(|(_, time)| *time >= began) {
        arrivals.entry(path).or_default().push(millis(time));
    }
    if arrivals.len() < count {
        return Err(format!("only {} checks probed", arrivals.len()).into());
    }
    let delays: Vec<f64> = arrivals.values().flat_map(|times| lateness(times)).collect();
    Ok(vec![
        (Figure::CheckRate(count), delays.len() as f64 / elapsed),
        (Figure::CheckCpu(count), 100.0 * used.as_secs_f64() / elapsed),
        (Figure::CheckLateness(count), percentile(&delays, 0.99)),
    ])
}

/// How late each probe was. A check's schedule is not visible outside, so its most punctual probe counts as on time.
fn lateness(arrivals: &[f64]) -> Vec<f64> {
    let offsets = || arrivals.iter().enumerate().map(|(turn, time)| time - turn as f64 * millis(SECOND));
    let punctual = offsets().fold(f64::INFINITY, f64::min);
    offsets().map(|offset| offset - punctual).collect()
}

fn event(trial: &mut Trial, count: usize) -> Result<Samples> {
    let mut jobs = Work::Serve(count - 1).job_list(&trial.rig.job);
    // The first job runs, to show that the supervisor is up.
    jobs[1..].iter_mut().for_each(|job| job["when"] = json!({"source": "global", "once": "enterMaintenance"}));
    jobs.push(json!({"name": "subscriber", "exec": [trial.rig.job, "once"], "when": {"source": "SIGHUP"}}));
    let supervisor = trial.start(pilot(trial, json!({"jobs": jobs}))?)?;
    trial.stamps(1)?;
    sleep(SECOND / 4);
    let time = |_| {
        // Lets the subscriber's last run end.
        sleep(Duration::from_millis(5));
        trial.time_to_start(supervisor.pid, Signal::SIGHUP)
    };
    Ok(vec![(Figure::Event(count), percentile(&(0..31).map(time).collect::<Result<Vec<_>>>()?, 0.5))])
}

/// The log goes to /dev/null, and the end of the trial ends the flood.
fn flood(trial: &mut Trial, victims: usize) -> Result<Samples> {
    let mut jobs = Work::Serve(victims).job_list(&trial.rig.job);
    jobs.push(json!({"name": "flood", "exec": [trial.rig.job, "print", "1000000000"], "when": {"source": "SIGHUP"}}));
    let supervisor = trial.start(pilot(trial, json!({"jobs": jobs}))?)?;
    let victims = trial.stamps(victims)?;
    trial.time_to_start(supervisor.pid, Signal::SIGHUP)?;
    Ok(vec![(Figure::FloodRestart, percentile(&trial.restart_times(&victims)?, 0.99))])
}

/// Orphans that are left as zombies do not count toward the rate.
fn orphans(trial: &mut Trial, victims: usize) -> Result<Samples> {
    let mut jobs = Work::Serve(victims).job_list(&trial.rig.job);
    jobs.push(json!({"name": "breeder", "exec": [trial.rig.job, "breed", "12000"], "when": {"source": "SIGHUP"}}));
    let supervisor = trial.start(pilot(trial, json!({"jobs": jobs}))?)?;
    let stamps = trial.stamps(victims)?;
    let began = now();
    trial.time_to_start(supervisor.pid, Signal::SIGHUP)?;
    sleep(2 * SECOND);
    let restart = percentile(&trial.restart_times(&stamps)?, 0.99);
    let (bred, elapsed) = (100 * fs::metadata(trial.path("hundreds"))?.len() as usize, now() - began);
    let reaped = bred.saturating_sub(processes::descendants().len().saturating_sub(victims));
    Ok(vec![(Figure::OrphanRate, reaped as f64 / elapsed.as_secs_f64()), (Figure::OrphanRestart, restart)])
}

fn status(trial: &mut Trial, count: usize) -> Result<Samples> {
    trial.start(configure(trial, Work::Serve(count))?)?;
    trial.stamps(count)?;
    let mut command = trial.program();
    command.arg("status");
    Ok(vec![(Figure::Status(count), time_command(command, 5)?)])
}

/// Every key has its default, so each program has two `AUTO` logs.
fn supervisord_file(trial: &mut Trial, count: usize) -> Result<Samples> {
    let program = |index| format!("[program:job{index}]\ncommand='{}' serve\n", trial.rig.job);
    let header =
        "[unix_http_server]\nfile=%(here)s/socket\n[supervisord]\nnodaemon=true\nchildlogdir=%(here)s\n".to_owned();
    fs::write(trial.path("programs.conf"), header + &String::from_iter((0..count).map(program)))?;
    let mut command = trial.program();
    command.args([if trial.peer == Peer::Pilotlight { "-config" } else { "-c" }, "programs.conf"]);
    let supervisor = trial.start(command)?;
    let start = time_to_last(supervisor, &trial.stamps(count)?);
    sleep(SECOND + SECOND / 2);
    Ok(vec![(Figure::ForeignStart, start), (Figure::ForeignMemory, processes::memory(&[supervisor.pid], "Pss_Anon:")?)])
}

fn top(trial: &mut Trial, count: usize) -> Result<Samples> {
    let supervisor = trial.start(configure(trial, Work::Serve(count))?)?;
    let jobs = trial.stamps(count)?;
    let size = nix::pty::Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    let (terminal, mut command) = (nix::pty::openpty(&size, None)?, trial.program());
    command.arg("top").stdin(terminal.slave.try_clone()?).stdout(terminal.slave);
    trial.start(command)?;
    let (mut screen, (sender, shown)) = (File::from(terminal.master), mpsc::channel());
    std::thread::spawn(move || sender.send(std::io::copy(&mut screen, &mut std::io::sink()).is_ok()));
    sleep(SECOND);
    let (began, used) = (now(), processes::cpu_time(supervisor.pid)?);
    sleep(3 * SECOND);
    let share = 100.0 * (processes::cpu_time(supervisor.pid)? - used).as_secs_f64() / (now() - began).as_secs_f64();
    // This many restarts take long enough to span several refreshes of `top`.
    let restarts = trial.restart_times(&jobs[..2 * VICTIMS])?;
    if shown.try_recv().is_ok() {
        return Err("`top` has ended".into());
    }
    Ok(vec![(Figure::TopCpu, share), (Figure::TopRestart, percentile(&restarts, 0.99))])
}
