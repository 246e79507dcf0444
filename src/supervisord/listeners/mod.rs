//! supervisord's event listeners, as an extension that uses only the public API.

mod pool;
mod states;

use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use actix::{Actor, AsyncContext, Context, Handler, Message, SpawnHandle, fut};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Attachment, Event, EventKind, Extension, Host};
use pool::{ListenerEvent, ListenerPool};
use states::{ProcessChange, TrackedProcess};

/// The name of the extension that serves `[eventlistener]`.
pub(crate) const EVENT_LISTENERS: &str = "eventListeners";

const TICKS: [u64; 3] = [5, 60, 3600];

/// Programs that follow events by supervisord's protocol, on their stdin and stdout.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "EventListeners")]
pub(crate) struct ListenerSettings {
    /// The server's name in each event.
    identifier: String,
    /// Each event goes to one job of each pool that asks for it.
    pools: Vec<PoolSettings>,
}

/// Listeners that share one queue.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "ListenerPool")]
struct PoolSettings {
    /// The pool's name in each event.
    name: String,
    /// The jobs that listen.
    jobs: Vec<String>,
    /// Such as "PROCESS_STATE_FATAL", "PROCESS_STATE" or "TICK_60".
    events: Vec<String>,
    /// How many events wait before the oldest is dropped.
    buffer_size: usize,
}

pub(crate) struct EventListeners {
    host: Host,
    pools: Vec<Rc<ListenerPool>>,
    /// The process of each job, with the timer that will move it from `Starting` to `Running`.
    processes: HashMap<String, (TrackedProcess, Option<SpawnHandle>)>,
    serial: u64,
}

/// A listener's process has started. The fields are the index of its pool, its job's name and its pipes.
#[derive(Message)]
#[rtype(result = "()")]
struct Attached(usize, String, Attachment);

impl Extension for EventListeners {
    type Config = ListenerSettings;

    fn new(settings: &ListenerSettings, host: Host) -> Self {
        host.subscribe_all();
        let pools = settings.pools.iter().map(|pool| Rc::new(ListenerPool::new(pool.clone(), &settings.identifier)));
        Self { host, pools: pools.collect(), processes: HashMap::new(), serial: 0 }
    }
}

impl Actor for EventListeners {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        for (position, pool) in self.pools.iter().enumerate() {
            for job in &pool.settings.jobs {
                let (actor, name) = (ctx.address(), job.clone());
                self.host.attach(job, move |attachment| actor.do_send(Attached(position, name.clone(), attachment)));
            }
        }
        for period in
            TICKS.into_iter().filter(|period| self.pools.iter().any(|pool| pool.wants(&format!("TICK_{period}"))))
        {
            await_tick(period, 0, ctx);
        }
    }
}

/// A tick comes when the clock passes a multiple of its period.
fn await_tick(period: u64, last: u64, ctx: &mut Context<EventListeners>) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let next = (now.as_secs() / period + 1) * period;
    let next = if next == last { next + period } else { next };
    ctx.run_later(Duration::from_secs(next) - now, move |listeners, ctx| {
        listeners.notify(&format!("TICK_{period}"), format!("when:{next}"));
        await_tick(period, next, ctx);
    });
}

impl EventListeners {
    fn notify(&mut self, kind: &str, payload: String) {
        let notification = ListenerEvent { serial: self.serial, kind: kind.to_owned(), payload };
        for pool in self.pools.iter().filter(|pool| pool.wants(kind)) {
            self.serial = notification.serial + 1;
            pool.add(notification.clone());
        }
    }

    fn announce(&mut self, job: &str, changes: Vec<ProcessChange>) {
        let (group, name) = job.split_once(':').unwrap_or((job, job));
        for ProcessChange { to, from, detail } in changes {
            // Scripts wait for these exact messages of supervisord in the log.
            match to {
                states::ProcessState::Running => tracing::info!("success: {name} entered RUNNING state"),
                states::ProcessState::Fatal => tracing::info!("gave up: {name} entered FATAL state"),
                _ => {}
            }
            self.notify(
                &format!("PROCESS_STATE_{to}"),
                format!("processname:{name} groupname:{group} from_state:{from}{detail}"),
            );
        }
    }
}

impl Handler<Event> for EventListeners {
    type Result = ();

    fn handle(&mut self, event: Event, ctx: &mut Context<Self>) {
        let job = event.source().to_owned();
        let min_uptime = match event.kind() {
            EventKind::Startup => return self.notify("SUPERVISOR_STATE_CHANGE_RUNNING", String::new()),
            EventKind::Shutdown => return self.notify("SUPERVISOR_STATE_CHANGE_STOPPING", String::new()),
            EventKind::Started => self.host.job(&job).map(|job| job.min_uptime),
            _ => None,
        };
        let (process, timer) = self.processes.entry(job.clone()).or_default();
        let mut changes = process.hear(&event, min_uptime.unwrap_or_default());
        if let Some(timer) = timer.take_if(|_| !changes.is_empty()) {
            ctx.cancel_future(timer);
        }
        match min_uptime {
            Some(Duration::ZERO) => changes.extend(process.has_lasted()),
            Some(time) => {
                let job = job.clone();
                *timer = Some(ctx.run_later(time, move |listeners, _| {
                    let Some((process, timer)) = listeners.processes.get_mut(&job) else { return };
                    let changes;
                    (*timer, changes) = (None, process.has_lasted());
                    listeners.announce(&job, Vec::from_iter(changes));
                }));
            }
            None => {}
        }
        self.announce(&job, changes);
    }
}

impl Handler<Attached> for EventListeners {
    type Result = ();

    fn handle(&mut self, Attached(pool, job, attachment): Attached, ctx: &mut Context<Self>) {
        let min_uptime = self.host.job(&job).map(|job| job.min_uptime).unwrap_or_default();
        ctx.spawn(fut::wrap_future(self.pools[pool].clone().serve(job, attachment, min_uptime)));
    }
}
