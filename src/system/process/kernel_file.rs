//! A file of /proc or /sys that is read again and again. Opening it costs several times as much as reading it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

pub(super) struct KernelFile(File);

impl KernelFile {
    pub fn open(path: impl AsRef<Path>) -> Option<Self> {
        File::open(path).ok().map(Self)
    }

    /// The kernel makes the text anew at each read from the beginning.
    pub fn read(&self) -> Option<String> {
        let (mut text, mut page) = (Vec::new(), [0; 4096]);
        loop {
            match self.0.read_at(&mut page, text.len() as u64).ok()? {
                0 => return String::from_utf8(text).ok(),
                count => text.extend_from_slice(&page[..count]),
            }
        }
    }
}
