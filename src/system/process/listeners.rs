//! Finds the TCP ports that a process group listens on.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;

use nix::unistd::{Pid, getpgid};

use super::descendants::processes;

const LISTENING: &str = "0A";

pub(crate) fn listening_ports(group: Pid) -> Vec<u16> {
    let (mut inodes, mut hidden_users) = (HashSet::new(), HashSet::new());
    for pid in processes().filter(|pid| getpgid(Some(*pid)) == Ok(group)) {
        let descriptors = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let targets: Vec<_> = descriptors.filter_map(|entry| std::fs::read_link(entry.path()).ok()).collect();
        if targets.is_empty() {
            // Root in a container may be unable to see another user's descriptors, so all that user's sockets count.
            hidden_users.extend(std::fs::metadata(format!("/proc/{pid}")).map(|process| process.uid().to_string()));
        }
        let inode = |target: &str| Some(target.strip_prefix("socket:[")?.strip_suffix(']')?.to_owned());
        inodes.extend(targets.iter().filter_map(|target| inode(target.to_str()?)));
    }
    hidden_users.remove(&nix::unistd::geteuid().to_string());
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(|path| std::fs::read_to_string(path).unwrap_or_default());
    let port_of = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, LISTENING, _, _, _, user, _, inode, ..]
            if inodes.contains(inode) || hidden_users.contains(user) =>
        {
            u16::from_str_radix(local.rsplit(':').next()?, 16).ok()
        }
        _ => None,
    };
    let mut ports: Vec<u16> = tables.iter().flat_map(|table| table.lines()).filter_map(port_of).collect();
    ports.sort_unstable();
    ports.dedup();
    ports
}
