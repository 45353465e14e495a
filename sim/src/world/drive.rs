//! A drive, and what the simulator knows of its place in the array.

use std::cell::RefCell;
use std::rc::Rc;

use csraid_engine::{BLOCK_SIZE, Contents, Micros, Op, identify, probe_ranges};

use crate::check::layout::superblock_places;
use crate::check::oracle::Tick;
use crate::media::{Disk, Flaw, Shared};

/// How a drive answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Up,
    /// Removed, and without power.
    Gone,
    /// Fails every command, and nobody says that it was removed.
    Dead,
    /// Answers nothing.
    Hung,
}

/// How long a drive takes, by the simulated clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Speed {
    /// From when a read is admitted to its end. Any number can overlap.
    pub read: Micros,
    /// The same for any other command.
    pub write: Micros,
    /// For each of its blocks, a command keeps the next one out for this long.
    pub per_block: Micros,
}

impl Speed {
    pub const INSTANT: Self = Self::latency(0);

    pub const fn latency(time: Micros) -> Self {
        Self { read: time, write: time, per_block: 0 }
    }
}

#[derive(Clone)]
pub struct Drive {
    pub name: Rc<str>,
    pub disk: Disk,
    pub link: Link,
    pub(crate) speed: Speed,
    /// When it admits its next command.
    free_at: Micros,
    /// Blocks that it has been asked to read.
    pub blocks_read: u64,
    /// It has been slower than some other drive, so it may be shown as slow.
    pub(crate) was_slow: bool,
    /// The running engine may set it aside at any moment, so the budget cannot count on it.
    pub(crate) may_be_set_aside: bool,
    /// The slot in which the engine last showed it online, unless it has been harmed since.
    /// The fault budget counts on these drives and no others.
    pub trusted: Option<u32>,
    /// The slot in which it was last trusted.
    pub slot: Option<u32>,
    /// When the status first showed it out. `Tick::MAX` between a fault and that moment.
    pub distrusted_at: Tick,
    /// It has been harmed and the engine has not reacted, so "online" means nothing yet.
    pub(crate) fault_unnoticed: bool,
    /// It has had a fault of any kind, so its error counters may be above zero.
    pub(crate) had_fault: bool,
    /// It has had a flaw during this reshape, which may have been staged anywhere.
    pub(crate) is_tainted: bool,
    /// The engine has been given it since the creation, so a start may wait for it.
    pub(crate) was_added: bool,
    /// The running engine has shown it as being rebuilt, and it has not been checked since.
    pub(crate) was_rebuilding: bool,
    /// The drive that this one is being rebuilt beside.
    pub(crate) replaces: Option<usize>,
    /// Shared between clones, since most crash states of a history have the same superblocks.
    identified: Rc<RefCell<Option<Identified>>>,
}

/// A member's size and superblocks, and what the engine made of them.
struct Identified(u64, [Shared; 4], Contents);

impl Drive {
    pub(super) fn new(name: Rc<str>, disk: Disk) -> Self {
        Self {
            name,
            disk,
            link: Link::Up,
            speed: Speed::INSTANT,
            free_at: 0,
            blocks_read: 0,
            was_slow: false,
            may_be_set_aside: false,
            trusted: None,
            slot: None,
            distrusted_at: 0,
            fault_unnoticed: false,
            had_fault: false,
            is_tainted: false,
            was_added: false,
            was_rebuilding: false,
            replaces: None,
            identified: Rc::default(),
        }
    }

    /// Takes a command that arrives `now`. Returns when it can end.
    pub(super) fn admit(&mut self, now: Micros, op: Op, blocks: u64) -> Micros {
        let Speed { read, write, per_block } = self.speed;
        let moved = if matches!(op, Op::Read | Op::Write) { blocks } else { 0 };
        self.free_at = self.free_at.max(now) + moved * per_block;
        self.blocks_read += if op == Op::Read { blocks } else { 0 };
        self.free_at + if op == Op::Read { read } else { write }
    }

    /// So many of its superblocks are flawed that it may pass for stale or blank.
    pub(crate) fn may_look_stale(&self) -> bool {
        let mut flawed =
            self.disk.flawed().filter(|&block| block < 2 || block + 2 >= self.disk.blocks);
        flawed.next().is_some_and(|first| flawed.any(|other| other != first))
    }

    /// Reads what the engine wants to see of the drive, and has the engine say what it is.
    pub(super) fn identify(&self) -> Contents {
        let disk = &self.disk;
        let labels = superblock_places(disk).map(|at| disk.get(at));
        let plain = labels.iter().all(|label| label.flaw.is_none());
        let labels = labels.map(|label| label.data);
        if let Some(Identified(blocks, seen, contents)) = &*self.identified.borrow()
            && plain
            && *blocks == disk.blocks
            && seen.iter().zip(&labels).all(|(a, b)| Rc::ptr_eq(a, b))
        {
            return contents.clone();
        }
        let read = |(offset, length): (u64, usize)| {
            let mut bytes = Vec::with_capacity(length);
            for block in (offset / BLOCK_SIZE as u64..).take(length.div_ceil(BLOCK_SIZE)) {
                let stored = disk.get(block);
                let data = match stored.flaw {
                    Some(Flaw::Unreadable) => return None,
                    Some(Flaw::Misread(other)) => disk.get(other).data,
                    _ => stored.data,
                };
                bytes.extend_from_slice(&data.bytes);
            }
            Some(bytes)
        };
        // Only foreign formats lie in the long range, so a member is spared that read.
        let ranges = probe_ranges(disk.bytes());
        let short = |&range: &(u64, usize)| if range.1 > BLOCK_SIZE { None } else { read(range) };
        let contents = identify(disk.bytes(), &ranges.iter().map(short).collect::<Vec<_>>());
        if !matches!(contents, Contents::Member(_)) {
            return identify(disk.bytes(), &ranges.into_iter().map(read).collect::<Vec<_>>());
        }
        self.identified.replace(plain.then(|| Identified(disk.blocks, labels, contents.clone())));
        contents
    }
}
