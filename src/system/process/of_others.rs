//! Reads the files in /proc that only a process's own user may read.
//!
//! Root in a container usually lacks CAP_SYS_PTRACE, but can take on that user's ids. A forked child does so, because a
//! change of ids would make the supervisor non-dumpable, and so close its own /proc files to others.

use std::collections::HashMap;
use std::ffi::CString;
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;

use nix::unistd::{ForkResult, Pid, fork, geteuid};

/// The most that is read of one file by way of the child.
const FILE_BYTES: usize = 64 * 1024;

/// The content of `/proc/PID/{name}` for each of `pids` whose file can be read.
pub(super) fn read(name: &str, pids: impl Iterator<Item = Pid>) -> HashMap<Pid, Vec<u8>> {
    let (mut contents, mut denied) = (HashMap::new(), Vec::new());
    for pid in pids {
        let path = format!("/proc/{pid}/{name}");
        match std::fs::read(&path) {
            Ok(content) => _ = contents.insert(pid, content),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && geteuid().is_root() => {
                let owner = std::fs::metadata(&path).ok().filter(|file| file.uid() != 0);
                denied.extend(
                    owner.zip(CString::new(path).ok()).map(|(owner, path)| (pid, path, owner.uid(), owner.gid())),
                );
            }
            Err(_) => {}
        }
    }
    if !denied.is_empty() {
        let _ = read_as_owners(&denied, &mut contents);
    }
    contents
}

fn read_as_owners(files: &[(Pid, CString, u32, u32)], contents: &mut HashMap<Pid, Vec<u8>>) -> io::Result<()> {
    let ((mut results, report), mut buffer) = (io::pipe()?, vec![0u8; FILE_BYTES]);
    // SAFETY: the child makes only system calls, on memory that was set aside before, and then exits. It is reaped
    // like an orphan.
    unsafe {
        if let ForkResult::Child = fork()? {
            // The child must keep none of the supervisor's ports or pipes open.
            libc::dup2(report.as_raw_fd(), 0);
            libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0);
            for (_, path, uid, gid) in files {
                libc::setfsgid(*gid);
                libc::setfsuid(*uid);
                let file = libc::open(path.as_ptr(), libc::O_RDONLY);
                let length = libc::read(file, buffer.as_mut_ptr().cast(), buffer.len()).max(0).unsigned_abs();
                libc::close(file);
                libc::write(0, length.to_ne_bytes().as_ptr().cast(), size_of::<usize>());
                libc::write(0, buffer.as_ptr().cast(), length);
            }
            libc::_exit(0);
        }
    }
    drop(report);
    for (pid, ..) in files {
        let mut length = [0; size_of::<usize>()];
        results.read_exact(&mut length)?;
        let content = &mut buffer[..usize::from_ne_bytes(length).min(FILE_BYTES)];
        results.read_exact(content)?;
        contents.insert(*pid, content.to_vec());
    }
    Ok(())
}
