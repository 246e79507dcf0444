//! Our proxy beside haproxy on one thread, with one backend and wrk as the client.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use nix::unistd::Pid;
use serde_json::json;

use crate::figures::{Figure, Samples, percentile};
use crate::http::{BACKEND, BULK_BYTES, SMALL_ANSWER, free_address};
use crate::peers::Peer;
use crate::rig::{PATIENCE, Trial, VICTIMS};
use crate::work::{Work, pilot};
use crate::{Result, processes};

pub fn measure(trial: &mut Trial, connections: usize) -> Result<Samples> {
    let is_ours = trial.peer == Peer::Pilotlight;
    let (proxy, address) = start(trial, false, connections)?;
    let victims = trial.stamps(if is_ours { VICTIMS } else { 0 })?;

    // Memory is measured first, because memory that a load has left allocated would hide the cost of the connections.
    let before = processes::memory(&[proxy], "Pss:")?;
    let idle = (0..connections).map(|_| open_and_use(address)).collect::<io::Result<Vec<_>>>()?;
    let mut samples = vec![(Figure::IdleConnections(connections), processes::memory(&[proxy], "Pss:")? - before)];
    drop(idle);
    std::thread::sleep(Duration::from_millis(300));

    let seconds = trial.rig.options.seconds;
    let (small, bulk) = (format!("http://{address}/"), format!("http://{address}/bulk"));
    samples.extend([
        (Figure::KeptAlive, rate(wrk(trial, seconds, &["-c64", &small])?)?),
        (Figure::NewConnections, rate(wrk(trial, seconds, &["-c64", "-H", "Connection: close", &small])?)?),
        (Figure::Bulk, rate(wrk(trial, seconds, &["-c4", &bulk])?)? * BULK_BYTES as f64 / 1e6),
    ]);
    if is_ours {
        // The end of the trial ends this load.
        let (load, idle) = (wrk(trial, PATIENCE.as_secs(), &["-c64", &small])?, processes::cpu_time(proxy)?);
        trial.start(load)?;
        trial.until("the load", |_| Ok(processes::cpu_time(proxy)? > idle + Duration::from_millis(50)))?;
        samples.push((Figure::SaturatedRestart, percentile(&trial.restart_times(&victims)?, 0.99)));
    }
    Ok(samples)
}

pub fn measure_http(trial: &mut Trial, connections: usize) -> Result<Samples> {
    let (_, address) = start(trial, true, connections)?;
    let arguments = [&format!("-c{connections}"), "--latency", &format!("http://{address}/")];
    let report = report_of(wrk(trial, trial.rig.options.seconds, &arguments)?)?;
    let latency = figure_after(&report, "99%")?;
    let (number, unit) = latency.split_at(latency.find(char::is_alphabetic).ok_or("a latency has no unit")?);
    let scale = [("us", 1e-3), ("ms", 1.0), ("s", 1e3)].into_iter().find(|(name, _)| *name == unit);
    Ok(vec![
        (Figure::HttpRate, figure_after(&report, "Requests/sec:")?.parse()?),
        (Figure::HttpLatency, number.parse::<f64>()? * scale.ok_or("a latency is over a minute")?.1),
    ])
}

fn start(trial: &mut Trial, is_http: bool, connections: usize) -> Result<(Pid, SocketAddr)> {
    let address = free_address()?;
    let proxy = match trial.peer {
        Peer::Pilotlight => start_ours(trial, address, is_http)?,
        _ => start_haproxy(trial, address, is_http, connections)?,
    };
    trial.until("the proxy", |_| Ok(open_and_use(address).is_ok()))?;
    Ok((proxy, address))
}

fn start_ours(trial: &Trial, address: SocketAddr, is_http: bool) -> Result<Pid> {
    let mut jobs = Work::Serve(if is_http { 0 } else { VICTIMS }).job_list(&trial.rig.job);
    let deploy = json!({"listen": address, "mode": if is_http { "http" } else { "proxy" }});
    jobs.push(json!({"name": "web", "exec": [std::env::current_exe()?, BACKEND], "deploy": deploy}));
    Ok(trial.start(pilot(trial, json!({"jobs": jobs}))?)?.pid)
}

fn start_haproxy(trial: &Trial, address: SocketAddr, is_http: bool, connections: usize) -> Result<Pid> {
    let (backend_address, mut backend) = (free_address()?, trial.command(std::env::current_exe()?));
    backend.arg(BACKEND).env("PORT", backend_address.port().to_string());
    trial.start(backend)?;

    let most = connections + 500;
    // This makes haproxy add the same three `X-Forwarded-` fields as Pilotlight's proxy.
    let http = "http\n option forwardfor\n http-request set-header X-Forwarded-Proto http\n \
                http-request set-header X-Forwarded-Host %[req.hdr(host)]";
    let mode = if is_http { http } else { "tcp" };
    let config = format!(
        "global\n nbthread 1\n maxconn {most}\n\
         listen web\n mode {mode}\n maxconn {most}\n bind {address}\n server only {backend_address}\n\
         timeout connect 10s\n timeout client 10m\n timeout server 10m\n"
    );
    std::fs::write(trial.path("haproxy.cfg"), config)?;
    let mut haproxy = trial.program();
    haproxy.args(["-db", "-f", "haproxy.cfg"]);
    Ok(trial.start(haproxy)?.pid)
}

/// A connection that has had one answer, and so reaches the backend.
fn open_and_use(address: SocketAddr) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    stream.write_all(b"GET / HTTP/1.1\r\nHost: bench\r\n\r\n")?;
    let mut answer = [0; SMALL_ANSWER.len()];
    stream.read_exact(&mut answer)?;
    if answer.starts_with(b"HTTP/1.1 200") { Ok(stream) } else { Err(io::Error::other("the backend is not up")) }
}

fn wrk(trial: &Trial, seconds: u64, arguments: &[&str]) -> Result<Command> {
    let mut wrk = trial.command(trial.rig.wrk.as_ref().ok_or("wrk is not on PATH")?);
    wrk.args(["-t1", &format!("-d{seconds}s")]).args(arguments);
    Ok(wrk)
}

/// Requests a second.
fn rate(wrk: Command) -> Result<f64> {
    Ok(figure_after(&report_of(wrk)?, "Requests/sec:")?.parse()?)
}

fn figure_after<'a>(report: &'a str, label: &str) -> Result<&'a str> {
    Ok(report.lines().find_map(|line| line.trim().strip_prefix(label)).ok_or(format!("wrk gave no {label}"))?.trim())
}

/// Runs wrk and returns its report. It is an error if any request failed, since the figures would then mean nothing.
fn report_of(mut wrk: Command) -> Result<String> {
    processes::check_interrupt()?;
    let output = wrk.stdout(std::process::Stdio::piped()).output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    if let Some(line) = text.lines().find(|line| line.contains("Socket errors") || line.contains("Non-2xx")) {
        return Err(format!("wrk: {}", line.trim()).into());
    }
    if !output.status.success() {
        return Err(format!("wrk: {}", String::from_utf8_lossy(&output.stderr).trim()).into());
    }
    Ok(text.into_owned())
}
