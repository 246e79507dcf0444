//! Measures Pilotlight from outside, beside a bare spawn loop and the peers that are installed.
//!
//! `cargo bench --bench supervisors -- --help` lists the options.

mod figures;
mod http;
mod options;
mod peers;
mod plot;
mod processes;
mod proxy;
mod report;
mod rig;
mod shapes;
mod targets;
mod work;
mod workloads;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use figures::Results;
use options::Options;
use peers::Peer;
use rig::Rig;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const USUAL_RUNS: usize = 3;
/// Without `--runs`, a trial that takes longer than this is not repeated.
const SLOW: Duration = Duration::from_millis(3500);

fn main() -> Result<ExitCode> {
    let arguments: Vec<String> = std::env::args().collect();
    if arguments.get(1).is_some_and(|word| word == http::BACKEND) {
        return http::run_backend().map(|()| ExitCode::SUCCESS);
    }
    // `cargo test --all-targets` runs this program too, without the flag.
    if !arguments.iter().any(|word| word == "--bench") {
        eprintln!("nothing is measured without --bench, which `cargo bench` passes");
        return Ok(ExitCode::SUCCESS);
    }

    let rig = Rig::new(Options::from_arguments(arguments))?;
    let results = measure(&rig)?;
    let verdicts = targets::judge(&results);
    let table = report::markdown(&results, &verdicts);
    println!("{table}");

    let out = &rig.options.out;
    std::fs::create_dir_all(out)?;
    std::fs::write(out.join("results.md"), table)?;
    std::fs::write(out.join("results.json"), format!("{:#}\n", report::json(&results, &verdicts)))?;
    std::fs::write(out.join("scaling.svg"), plot::scaling(&results))?;
    eprintln!("wrote results.md, results.json and scaling.svg in {}", out.display());

    // A missed target or a failing peer is only a result. A failed trial of Pilotlight or the floor is an error.
    let is_broken = results.failures.iter().any(|(peer, _)| matches!(peer, Peer::Floor | Peer::Pilotlight));
    Ok(if is_broken { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

/// The peers take turns within each run, so that a change in the machine's load affects them all alike.
fn measure(rig: &Rig) -> Result<Results> {
    let mut results = Results::default();
    for &workload in &rig.options.workloads {
        for size in workload.sizes(&rig.options) {
            let mut peers: Vec<Peer> = rig.peers().filter(|peer| workload.suits(*peer, size, rig)).collect();
            for _ in 0..rig.options.runs.map_or(USUAL_RUNS, usize::from) {
                peers.retain(|&peer| {
                    let (began, name) = (Instant::now(), format!("{workload} {size}"));
                    match workload.run(rig, peer, size) {
                        Ok(samples) => results.add(peer, samples),
                        Err(error) => {
                            eprintln!("{name}, {peer}: {error}");
                            results.failures.push((peer, format!("{name}: {error}")));
                            return false;
                        }
                    }
                    eprintln!("{name}, {peer}: done in {:.1?}", began.elapsed());
                    rig.options.runs.is_some() || began.elapsed() < SLOW
                });
                processes::check_interrupt()?;
            }
        }
    }
    Ok(results)
}
