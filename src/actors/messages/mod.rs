//! The messages that go up the tree. A sender holds only a `Recipient`, and need not know the receiving actor's type.

mod check;
mod telemetry;

pub(crate) use check::{CheckCommand, CheckHandle, CheckNews, DescribeCheck, Placement, Subject, Verdict};
pub(crate) use telemetry::{CountRequest, ExtensionNews, ListExtensions, RecordValues};

impl actix::Message for crate::rules::supervision::SupervisionInput {
    type Result = ();
}
