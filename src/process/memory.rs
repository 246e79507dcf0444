//! Gives back the pages of code that only start-up needed.
//!
//! The kernel maps a program's pages in runs, so parsing a configuration makes nearly all of the
//! binary resident. Unmapped, those pages are plain page cache, and return if they are needed again.

use std::ops::Range;

const STRIPE_BYTES: usize = 32 * 1024;

pub(crate) fn shed_cold_pages() {
    super::own::release_free_memory();
    let mappings = std::fs::read("/proc/self/smaps").unwrap_or_default();
    for range in unchanged_file_mappings(&String::from_utf8_lossy(&mappings)) {
        let advise = |start: usize, bytes: usize, advice| {
            let start = std::ptr::without_provenance_mut(start);
            // SAFETY: every page of the range is read-only and equal to its file, from which the kernel
            // maps it again at the next access.
            unsafe { libc::madvise(start, bytes, advice) };
        };
        // Linux 6.18 maps a whole folio of up to 2 MiB at a fault, unless it crosses the mapping's end.
        // A flag that changes nothing for a file's pages cuts the mapping into stripes.
        for start in range.clone().step_by(2 * STRIPE_BYTES).filter(|_| range.len() > STRIPE_BYTES) {
            advise(start, STRIPE_BYTES.min(range.end - start), libc::MADV_DONTDUMP);
        }
        advise(range.start, range.len(), libc::MADV_DONTNEED);
    }
}

/// Relocations and a debugger's breakpoints make anonymous pages, which exist nowhere else.
fn unchanged_file_mappings(smaps: &str) -> Vec<Range<usize>> {
    let (mut found, mut current) = (Vec::new(), None);
    for line in smaps.lines() {
        match line.split_whitespace().take(5).collect::<Vec<_>>()[..] {
            ["Anonymous:", size, _] => found.extend(current.take().filter(|_| size == "0")),
            [range, permissions, _, _, inode] if !range.ends_with(':') => {
                let address = |digits| usize::from_str_radix(digits, 16).ok();
                let range = range.split_once('-').and_then(|(start, end)| Some(address(start)?..address(end)?));
                current = range.filter(|_| matches!(permissions, "r--p" | "r-xp") && inode != "0");
            }
            _ => {}
        }
    }
    found
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_read_only_mappings_that_equal_their_file_are_chosen() {
        let smaps = "10-20 r-xp 0 fe:00 7 /bin/x\nAnonymous: 0 kB\nVmFlags: rd ex mr mw me\n\
                     20-30 r--p 0 fe:00 7 /bin/x\nAnonymous: 4 kB\n\
                     30-40 rw-p 0 fe:00 7 /bin/x\nAnonymous: 0 kB\n\
                     40-50 r-xp 0 00:00 0 [vdso]\nAnonymous: 0 kB\n\
                     50-60 r--p 0 fe:00 8 /lib/a b\nAnonymous: 0 kB\n";
        assert_eq!(super::unchanged_file_mappings(smaps), [0x10..0x20, 0x50..0x60]);
    }
}
