//! The argument and result types of the route handlers.

use std::rc::Rc;

use http::StatusCode;
use nix::unistd::Pid;

use crate::actors::ask::NoAnswer;
use crate::actors::services::Services;
use crate::config::Origin;
use crate::net::server::{Request, Response};

/// A request, and what its handler works with.
pub(super) struct Call {
    pub services: Rc<Services>,
    pub origin: Rc<Origin>,
    pub request: Request,
    /// The part of the path that matched `{name}` or `{id}` in the route.
    pub subject: String,
    /// The caller's process group, if it is in our PID namespace.
    pub group: Option<Pid>,
}

/// An error response: its status and a plain-text message.
pub(super) struct Problem(pub StatusCode, pub String);

pub(super) type Answer = Result<Response, Problem>;

impl From<NoAnswer> for Problem {
    fn from(error: NoAnswer) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, error.to_string())
    }
}

impl Call {
    pub fn json<T: serde::de::DeserializeOwned>(&self, on_error: StatusCode) -> Result<T, Problem> {
        serde_json::from_slice(&self.request.body)
            .map_err(|error| Problem(on_error, format!("the body is not the JSON that this route takes: {error}")))
    }
}
