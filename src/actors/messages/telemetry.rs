//! The messages that other actors send to `Telemetry`.

use std::collections::HashMap;

use actix::Message;

use crate::api::ExtensionView;
use crate::vocabulary::event::Name;

/// Records metric values by name. The answer has an error message for each value that was rejected.
#[derive(Message)]
#[rtype(result = "Vec<String>")]
pub(crate) struct RecordValues(pub Vec<(String, f64)>);

#[derive(Clone, Debug, Message)]
#[rtype(result = "()")]
pub(crate) enum ExtensionNews {
    Status(Name, String),
    Metric(Name, &'static str, f64),
    Gone(Name),
}

/// What the extensions have reported, by name.
#[derive(Message)]
#[rtype(result = "HashMap<String, ExtensionView>")]
pub(crate) struct ListExtensions;

/// The control socket has answered a request to this route.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct CountRequest {
    pub code: u16,
    pub route: &'static str,
}
