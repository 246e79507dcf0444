//! The targets, and whether the medians meet them.

use crate::figures::{Figure, Results, Shape};
use crate::peers::Peer::{Floor, Haproxy, Nitro, Pilotlight, Runit, Supervisord, Tini};

pub struct Verdict {
    pub figure: Figure,
    pub target: &'static str,
    pub measured: Option<f64>,
    pub limit: Option<f64>,
    /// `None` when this run lacks a figure that the target needs.
    pub holds: Option<bool>,
}

pub fn judge(results: &Results) -> Vec<Verdict> {
    use Figure::*;
    let times = |factor: f64, figure, peer| Some(factor * results.median(figure, peer)?);
    let verdict = |figure, target, limit: Option<f64>, meets: fn(&f64, &f64) -> bool| {
        let measured = results.median(figure, Pilotlight);
        let holds = measured.zip(limit).map(|(measured, limit)| meets(&measured, &limit));
        Verdict { figure, target, measured, limit, holds }
    };
    let at_most = |figure, target, limit| verdict(figure, target, limit, f64::le);
    let at_least = |figure, target, limit| verdict(figure, target, limit, f64::ge);
    let under = |figure, target, limit| verdict(figure, target, limit, f64::lt);
    let growth = Shape::ALL.map(|shape| at_most(Growth(shape), "about ten times: at most 15", Some(15.0)));
    [
        at_most(Start(1), "at most 1.7 × the floor", times(1.7, Start(1), Floor)),
        at_most(Start(1000), "at most 0.8 × the floor", times(0.8, Start(1000), Floor)),
        at_most(Start(9000), "per job, at most 1.1 × the cost at 1,000", times(1.1 * 9.0, Start(1000), Pilotlight)),
        at_most(Stop(1000), "at most 0.15 × the floor's start", times(0.15, Start(1000), Floor)),
        at_most(Chain, "at most 1.1 × the floor", times(1.1, Chain, Floor)),
        at_most(Gated, "no longer than the floor's chain", times(1.0, Chain, Floor)),
        under(Restart, "ahead of nitro", times(1.0, Restart, Nitro)),
        under(Restart, "ahead of runit", times(1.0, Restart, Runit)),
        at_least(Logs, "at least 0.66 × `cat`", times(0.66, Logs, Floor)),
        at_least(PlainLogs, "at least 0.8 × `cat`", times(0.8, PlainLogs, Floor)),
        at_most(Anonymous(1), "at most 0.4 MiB", Some(0.4)),
        at_most(Anonymous(1000), "at most 4 MiB", Some(4.0)),
        at_most(ForeignStart, "a tenth of supervisord's", times(0.1, ForeignStart, Supervisord)),
        at_most(ForeignMemory, "a tenth of supervisord's", times(0.1, ForeignMemory, Supervisord)),
        under(TopCpu, "under 5% of a core", Some(5.0)),
        at_most(TopRestart, "not delayed: within 10 ms", Some(10.0)),
        at_most(WakeUps, "none", Some(0.0)),
        at_most(Launch, "at most 3 × tini", times(3.0, Launch, Tini)),
        at_least(CheckRate(1000), "1,000 a second, within 1%", Some(990.0)),
        under(CheckCpu(1000), "under 15% of a core", Some(15.0)),
        at_most(CheckLateness(1000), "within 10 ms", Some(10.0)),
        at_most(Event(9000), "as with 10 jobs, within 20%", times(1.2, Event(10), Pilotlight)),
        at_most(FloodRestart, "within 10 ms", Some(10.0)),
        at_least(OrphanRate, "at least 10,000 a second", Some(10_000.0)),
        at_most(Status(1000), "no felt delay: within 100 ms", Some(100.0)),
        at_least(KeptAlive, "at least 0.9 × haproxy", times(0.9, KeptAlive, Haproxy)),
        at_least(NewConnections, "at least 0.9 × haproxy", times(0.9, NewConnections, Haproxy)),
        at_least(Bulk, "at least 0.9 × haproxy", times(0.9, Bulk, Haproxy)),
        at_least(HttpRate, "at least 0.9 × haproxy", times(0.9, HttpRate, Haproxy)),
        at_most(HttpLatency, "at most 1.2 × haproxy", times(1.2, HttpLatency, Haproxy)),
        under(IdleConnections(5000), "under 20 MiB", Some(20.0)),
        at_most(SaturatedRestart, "not delayed: within 10 ms", Some(10.0)),
    ]
    .into_iter()
    .chain(growth)
    .collect()
}
