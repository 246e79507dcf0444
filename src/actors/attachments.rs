//! The jobs whose stdin and stdout an extension has asked for.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};

use crate::vocabulary::event::Name;

/// The extension's ends of the pipes to one process's stdin and stdout. Both start out in blocking mode.
#[derive(Debug)]
#[non_exhaustive]
pub struct Attachment {
    /// The process reads what is written here.
    pub stdin: PipeWriter,
    /// What the process prints. It reaches end of file when the process has exited or has failed to start.
    pub stdout: PipeReader,
}

pub(crate) type Attacher = dyn Fn(Attachment);

#[derive(Default)]
pub(crate) struct Attachments(RefCell<HashMap<Name, Weak<Attacher>>>);

impl Attachments {
    /// Attaches `attacher` to the job for as long as the caller keeps the `Rc`. Returns whether the job has had an
    /// attacher before.
    pub(super) fn add(&self, job: &str, attacher: &Rc<Attacher>) -> bool {
        self.0.borrow_mut().insert(job.into(), Rc::downgrade(attacher)).is_some()
    }

    /// Makes the stdin and stdout of the job's next process, and hands the other ends to the job's attacher. Returns
    /// `None` if the job has no attacher.
    pub(super) fn connect(&self, job: &str) -> io::Result<Option<(OwnedFd, OwnedFd)>> {
        let Some(attacher) = self.0.borrow().get(job).and_then(Weak::upgrade) else { return Ok(None) };
        let ((input, stdin), (stdout, output)) = (io::pipe()?, io::pipe()?);
        attacher(Attachment { stdin, stdout });
        Ok(Some((input.into(), output.into())))
    }
}
