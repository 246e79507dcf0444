//! The messages that go up the tree. Their senders hold a `Recipient`, and need not know whose it is.

mod check;
mod telemetry;

pub(crate) use check::{CheckCommand, CheckHandle, CheckNews, DescribeCheck, Placement, Subject, Verdict};
pub(crate) use telemetry::{CountRequest, ExtensionNews, ListExtensions, RecordValues};

impl actix::Message for crate::rules::supervision::SupervisionInput {
    type Result = ();
}
