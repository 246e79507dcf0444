//! The control socket: accepts connections, and decides by the peer's uid what each may do.

mod agent;
mod call;
mod operator;
mod peer;
mod routes;
mod socket;
mod v3;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, Message, SpawnHandle, fut};
use futures_util::future::{LocalBoxFuture, join_all};
use nix::sys::socket::UnixCredentials;
use nix::unistd::{Pid, geteuid, getpgid};
use tokio::net::UnixListener;

pub(crate) use socket::Socket;

use super::services::Services;
use super::tree::Kept;
use crate::config::Origin;
use crate::net::server::Connections;
use crate::system::accounts::Identity;
use crate::system::task::detach;
use crate::vocabulary::tokens::Busy;
use peer::IdentifiedStream;

const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// How long responses in progress may take at exit. This lets a client that follows logs or events poll a few more
/// times.
const LAST_ANSWERS: Duration = Duration::from_millis(200);

/// From least to most trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Caller {
    Stranger,
    /// A uid that a job runs as.
    Job,
    /// The kernel has not reported the caller's uid, and the caller may be a job's user.
    Unidentified,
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
    origin: Rc<Origin>,
    /// The `user` values of the jobs.
    users: Rc<BTreeSet<String>>,
    /// Indexed by `Caller`, so that one class of callers cannot evict the connections of another.
    connections: [Connections; 4],
}

impl ControlState {
    pub fn new(services: &Rc<Services>, origin: Origin) -> Self {
        let (users, connections) = Default::default();
        Self { services: services.clone(), socket: None, origin: Rc::new(origin), users, connections }
    }

    /// If the kernel does not report callers' uids and no job runs as another user, every caller counts as an operator.
    /// In that case this lets only our own user connect.
    fn guard_socket(&self) {
        if let Some(socket) = self.socket.as_ref().filter(|socket| !socket.is_guarded && peer::is_never_told()) {
            socket.set_mode(if classify(None, &self.users) == Caller::Operator { 0o600 } else { 0o666 });
        }
    }

    /// Serves the connection. The returned future completes once there is room for another.
    fn serve(&mut self, connection: IdentifiedStream) -> LocalBoxFuture<'static, ()> {
        let (peer, users) = (connection.peer.clone(), self.users.clone());
        let is_guarded = self.socket.as_ref().is_some_and(|socket| socket.is_guarded);
        let identify = move |peer: Option<UnixCredentials>| {
            let caller = if is_guarded { Caller::Operator } else { classify(peer, &users) };
            (caller, peer.and_then(group_of))
        };
        let known = peer.get().copied().map(&identify);
        let (services, origin) = (self.services.clone(), self.origin.clone());
        self.connections[known.map_or(Caller::Unidentified, |(caller, _)| caller) as usize].serve(
            connection,
            move |request| {
                let (caller, group) = known.unwrap_or_else(|| identify(peer.get().copied().flatten()));
                let (services, origin) = (services.clone(), origin.clone());
                routes::answer(caller, call::Call { services, origin, request, subject: String::new(), group })
            },
        )
    }
}

fn classify(peer: Option<UnixCredentials>, users: &BTreeSet<String>) -> Caller {
    let is_operator = |uid: u32| uid == 0 || uid == geteuid().as_raw();
    let mut job_uids = users.iter().filter_map(|user| Some(Identity::resolve(user).ok()?.uid));
    match peer.map(|peer| peer.uid()) {
        Some(uid) if is_operator(uid) => Caller::Operator,
        Some(uid) if job_uids.any(|other| other == uid) => Caller::Job,
        Some(_) => Caller::Stranger,
        None if job_uids.all(is_operator) => Caller::Operator,
        None => Caller::Unidentified,
    }
}

fn group_of(peer: UnixCredentials) -> Option<Pid> {
    (peer.pid() > 0).then(|| getpgid(Some(Pid::from_raw(peer.pid()))).ok())?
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
                let room = control.state.serve(IdentifiedStream::new(connection));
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
    /// Removes the socket, and holds the `Busy` token until the last responses have been sent.
    Finish(Busy),
}

impl Handler<ControlRequest> for Control {
    type Result = ();

    fn handle(&mut self, request: ControlRequest, ctx: &mut Context<Self>) {
        match request {
            ControlRequest::Admit(users) => {
                self.state.users = Rc::new(users);
                return self.state.guard_socket();
            }
            ControlRequest::Serve(socket) => {
                self.state.socket = socket;
                self.state.guard_socket();
            }
            ControlRequest::Finish(busy) => {
                self.state.socket = None;
                let [_, admitted @ ..] = std::mem::take(&mut self.state.connections);
                detach(async move {
                    join_all(admitted.map(|connections| connections.finish(LAST_ANSWERS))).await;
                    drop(busy);
                });
            }
        }
        self.listen(ctx);
    }
}
