//! The recent lines of each job, in buffers that grow only as lines arrive.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use jiff::Timestamp;

use super::Speaker;
use crate::vocabulary::event::Name;
use crate::vocabulary::limits;

#[derive(Default)]
pub(super) struct Tails {
    rings: HashMap<Name, Ring>,
    ring_bytes: usize,
    /// How many blocks have been recorded.
    position: u64,
}

#[derive(Default)]
struct Ring {
    blocks: VecDeque<LineBlock>,
    bytes: usize,
    /// The position of the latest block that was dropped, wholly or in part.
    dropped: u64,
}

/// Lines that were read together, as they came.
#[derive(Clone)]
struct LineBlock {
    position: u64,
    time: Timestamp,
    instance: Option<u32>,
    pid: i32,
    lines: Arc<[u8]>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    /// Empty for all.
    pub names: Vec<Name>,
    pub pid: Option<i32>,
    /// Only lines after this position, with a notice where some were dropped.
    pub after: Option<u64>,
    pub last: usize,
}

#[derive(Clone, Debug)]
pub(crate) struct TailLine {
    pub time: Timestamp,
    pub name: Name,
    pub instance: Option<u32>,
    pub pid: i32,
    pub text: String,
}

impl LineBlock {
    fn weight(&self) -> usize {
        self.lines.len() + 2 * size_of::<Self>()
    }
}

impl Tails {
    pub fn share_among(&mut self, jobs: usize) {
        self.ring_bytes = (limits::ALL_TAILS_BYTES / jobs.max(1)).min(limits::TAIL_BYTES);
    }

    pub fn keep_only(&mut self, is_job: impl Fn(&str) -> bool) {
        self.rings.retain(|name, _| is_job(name) || name.strip_prefix("check.").is_some_and(&is_job));
    }

    pub fn record(&mut self, speaker: &Speaker, time: Timestamp, pid: i32, lines: &[u8]) {
        self.position += 1;
        let ring = self.rings.entry(speaker.name().clone()).or_default();
        let lines = lines.strip_suffix(b"\n").unwrap_or(lines);
        let mut kept = &lines[lines.len().saturating_sub(self.ring_bytes)..];
        let is_cut = kept.len() < lines.len();
        if is_cut {
            kept = &kept[memchr::memchr(b'\n', kept).map_or(0, |newline| newline + 1)..];
        }
        let block = LineBlock { position: self.position, time, instance: speaker.instance(), pid, lines: kept.into() };
        ring.bytes += block.weight();
        while let Some(oldest) = ring.blocks.pop_front_if(|_| ring.bytes > self.ring_bytes) {
            ring.bytes -= oldest.weight();
            ring.dropped = oldest.position;
        }
        if is_cut {
            ring.dropped = self.position;
        }
        ring.blocks.push_back(block);
    }

    pub fn select(&self, selection: &Selection) -> (Vec<TailLine>, u64) {
        let after = selection.after.unwrap_or(0);
        let rings: Vec<(&Name, &Ring)> = match &selection.names[..] {
            _ if after == self.position => Vec::new(),
            [] => self.rings.iter().collect(),
            names => names.iter().filter_map(|name| self.rings.get_key_value(name)).collect(),
        };
        let mut blocks = Vec::new();
        for (name, ring) in rings {
            if let Some(next) = ring.blocks.front().filter(|_| selection.after.is_some() && ring.dropped > after) {
                blocks.push((
                    name,
                    LineBlock { lines: (*b"(some lines came too fast to follow)").into(), ..next.clone() },
                ));
            }
            let wanted =
                |block: &&LineBlock| block.position > after && selection.pid.is_none_or(|pid| pid == block.pid);
            blocks.extend(ring.blocks.iter().filter(wanted).map(|block| (name, block.clone())));
        }
        crate::system::sort::by_key(&mut blocks, |(_, block)| block.position);
        let newest_first = blocks.iter().rev().flat_map(|(name, block)| {
            block.lines.rsplit(|byte| *byte == b'\n').map(|line| TailLine {
                time: block.time,
                name: (*name).clone(),
                instance: block.instance,
                pid: block.pid,
                text: String::from_utf8_lossy(line.strip_suffix(b"\r").unwrap_or(line)).into_owned(),
            })
        });
        let mut lines: Vec<TailLine> = newest_first.take(selection.last.min(limits::TAIL_LINES)).collect();
        lines.reverse();
        (lines, self.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(tails: &Tails, selection: Selection) -> Vec<String> {
        tails.select(&selection).0.into_iter().map(|line| line.text).collect()
    }

    #[test]
    fn a_flood_keeps_its_newest_lines_and_pushes_out_no_other_job() {
        let mut tails = Tails::default();
        tails.share_among(2);
        tails.record(&Speaker::Job("quiet".into(), None), Timestamp::UNIX_EPOCH, 1, b"hello\n");
        for n in 0..100_000 {
            tails.record(&Speaker::Job("loud".into(), None), Timestamp::UNIX_EPOCH, 2, format!("{n}\n").as_bytes());
        }
        assert!(tails.rings["loud"].bytes <= limits::TAIL_BYTES);
        assert_eq!(texts(&tails, Selection { last: 2, ..Selection::default() }), ["99998", "99999"]);
        assert_eq!(
            texts(&tails, Selection { names: vec!["quiet".into()], last: 9, ..Selection::default() }),
            ["hello"]
        );
        let followed = texts(&tails, Selection { after: Some(1), last: usize::MAX, ..Selection::default() });
        assert!(followed[0].contains("too fast"));
    }
}
