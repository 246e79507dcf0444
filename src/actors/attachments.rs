//! The jobs whose stdin and stdout an extension has asked for.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};

use crate::vocabulary::event::Name;

/// The other ends of one process's stdin and stdout. They block until they are set not to.
#[derive(Debug)]
#[non_exhaustive]
pub struct Attachment {
    /// What is written here, the process reads.
    pub stdin: PipeWriter,
    /// What the process prints. It ends when the process has, or could not start.
    pub stdout: PipeReader,
}

pub(crate) type Attacher = dyn Fn(Attachment);

#[derive(Default)]
pub(crate) struct Attachments(RefCell<HashMap<Name, Weak<Attacher>>>);

impl Attachments {
    /// It holds for as long as `attacher` lives. Returns whether it takes the place of an earlier one.
    pub(super) fn add(&self, job: &str, attacher: &Rc<Attacher>) -> bool {
        self.0.borrow_mut().insert(job.into(), Rc::downgrade(attacher)).is_some()
    }

    /// The stdin and the stdout for the job's next process, if they are asked for.
    pub(super) fn connect(&self, job: &str) -> io::Result<Option<(OwnedFd, OwnedFd)>> {
        let Some(attacher) = self.0.borrow().get(job).and_then(Weak::upgrade) else { return Ok(None) };
        let ((input, stdin), (stdout, output)) = (io::pipe()?, io::pipe()?);
        attacher(Attachment { stdin, stdout });
        Ok(Some((input.into(), output.into())))
    }
}
