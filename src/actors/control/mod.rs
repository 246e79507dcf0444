//! The control socket: accepts connections, and decides by the peer's uid what each may do.

mod agent;
mod operator;
mod routes;
mod socket;
mod v3;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, Message, SpawnHandle, fut};
use futures_util::future::LocalBoxFuture;
use nix::unistd::{Pid, getpgid};
use tokio::net::UnixListener;
use tokio::net::unix::UCred;

pub(crate) use socket::Socket;

use super::services::Services;
use super::tree::Kept;
use crate::accounts::Identity;
use crate::net::server::Connections;
use crate::task::detach;
use crate::tokens::Busy;

const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How long answers that are under way get at exit. It covers a few polls of a follower.
const LAST_ANSWERS: Duration = Duration::from_millis(200);

/// From least to most trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Caller {
    Stranger,
    /// A uid that a job runs as.
    Job,
    /// Root, or our own uid.
    Operator,
}

pub(super) struct Control {
    state: Kept<ControlState>,
    accepting: Option<SpawnHandle>,
}

pub(super) struct ControlState {
    services: Rc<Services>,
    socket: Option<Socket>,
    /// The `user` values of the jobs.
    users: BTreeSet<String>,
    /// By caller, so that one class cannot push out another's connections.
    connections: [Connections; 3],
}

impl ControlState {
    pub fn new(services: &Rc<Services>) -> Self {
        Self { services: services.clone(), socket: None, users: BTreeSet::new(), connections: Default::default() }
    }

    fn classify(&self, peer: Option<UCred>) -> Caller {
        match peer.map(|peer| peer.uid()) {
            _ if self.socket.as_ref().is_some_and(|socket| socket.is_guarded) => Caller::Operator,
            Some(uid) if uid == 0 || uid == nix::unistd::geteuid().as_raw() => Caller::Operator,
            Some(uid)
                if self.users.iter().any(|user| Identity::resolve(user).is_ok_and(|identity| identity.uid == uid)) =>
            {
                Caller::Job
            }
            Some(_) | None => Caller::Stranger,
        }
    }
}

fn group_of(peer: UCred) -> Option<Pid> {
    let pid = peer.pid().filter(|pid| *pid > 0)?;
    getpgid(Some(Pid::from_raw(pid))).ok()
}

impl Control {
    pub fn new(state: Kept<ControlState>) -> Self {
        Self { state, accepting: None }
    }

    fn listen(&mut self, ctx: &mut Context<Self>) {
        if let Some(accepting) = self.accepting.take() {
            let _ = ctx.cancel_future(accepting);
        }
        match self.state.socket.as_ref().map(|socket| socket.listener.try_clone().and_then(UnixListener::from_std)) {
            Some(Ok(listener)) => self.accept(listener, Box::pin(async {}), ctx),
            Some(Err(error)) => tracing::error!("the control socket cannot be served: {error}"),
            None => {}
        }
    }

    fn accept(&mut self, listener: UnixListener, room: LocalBoxFuture<'static, ()>, ctx: &mut Context<Self>) {
        let next = async move {
            room.await;
            loop {
                match listener.accept().await {
                    Ok((connection, _)) => return (listener, connection),
                    Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
                }
            }
        };
        self.accepting =
            Some(ctx.spawn(fut::wrap_future(next).map(|(listener, connection), control: &mut Self, ctx| {
                let peer = connection.peer_cred().ok();
                let (caller, services) = (control.state.classify(peer), control.state.services.clone());
                let group = peer.and_then(group_of);
                let room = control.state.connections[caller as usize]
                    .serve(connection, move |request| routes::answer(services.clone(), caller, group, request));
                if control.accepting == Some(ctx.handle()) {
                    control.accept(listener, room, ctx);
                }
            })));
    }
}

impl Actor for Control {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        self.listen(ctx);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum ControlRequest {
    Serve(Option<Socket>),
    Admit(BTreeSet<String>),
    /// Removes the socket, and keeps the token until the last answers have gone out.
    Finish(Busy),
}

impl Handler<ControlRequest> for Control {
    type Result = ();

    fn handle(&mut self, request: ControlRequest, ctx: &mut Context<Self>) {
        match request {
            ControlRequest::Admit(users) => return self.state.users = users,
            ControlRequest::Serve(socket) => self.state.socket = socket,
            ControlRequest::Finish(busy) => {
                self.state.socket = None;
                let [_, jobs, operators] = std::mem::take(&mut self.state.connections);
                detach(async move {
                    tokio::join!(jobs.finish(LAST_ANSWERS), operators.finish(LAST_ANSWERS));
                    drop(busy);
                });
            }
        }
        self.listen(ctx);
    }
}
