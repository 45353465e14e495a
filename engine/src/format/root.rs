//! A lane's root: the top of its index, and where its journal begins.

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::node::NodeRef;
use super::record::{BatchId, MAX_COUNT};
use super::{Kind, Seal};
use crate::{Block, MAX_MEMBERS, ScrubReport};

/// Index blocks of the upper level that a root names.
pub const TOP_ENTRIES: usize = 384;

/// How far a lane has filled a slot's new member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BuildMark {
    /// The build that this is about, as the superblock names it.
    pub id: u64,
    /// The member already holds what checkpoints up to this one wrote. Zero if nothing.
    pub since: u64,
    /// The lane's pages below this number are done.
    pub cursor: u32,
}

/// How far a lane has scrubbed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubMark {
    pub id: u64,
    pub cursor: u32,
    pub found: ScrubReport,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    /// The start that wrote it. A later start's root wins, whatever its number.
    pub generation: u64,
    /// The checkpoint that wrote it.
    pub number: u64,
    /// The last checkpoint that was known to be durable on every member.
    pub complete: u64,
    /// The index includes every batch up to this one.
    pub anchor: BatchId,
    /// This batch was durable. Any later one of an earlier generation has been discarded.
    pub tip: BatchId,
    pub used_blocks: u64,
    pub lost_blocks: u64,
    pub scrub: ScrubMark,
    pub builds: [BuildMark; MAX_MEMBERS],
    /// Up to `TOP_ENTRIES`, without the unwritten ones at the end.
    pub top: Vec<NodeRef>,
}

pub(super) fn seal(array: Uuid, lane: usize) -> Seal {
    Seal { array, kind: Kind::Root, position: lane as u64 }
}

impl Root {
    pub fn empty() -> Self {
        Self {
            generation: 0,
            number: 0,
            complete: 0,
            anchor: BatchId::default(),
            tip: BatchId::default(),
            used_blocks: 0,
            lost_blocks: 0,
            scrub: ScrubMark::default(),
            builds: [BuildMark::default(); MAX_MEMBERS],
            top: Vec::new(),
        }
    }

    /// Like `clone_from`, but sure to reuse the memory of `top`.
    pub fn copy_from(&mut self, other: &Self) {
        let mut top = std::mem::take(&mut self.top);
        top.clone_from(&other.top);
        *self = Self { top, ..*other };
    }

    /// Of two roots, the one with the greater age is newer.
    pub fn age(&self) -> (u64, u64) {
        (self.generation, self.number)
    }

    pub fn encode(&self, array: Uuid, lane: usize, block: &mut Block) {
        let Self { anchor, tip, scrub, .. } = self;
        seal(array, lane).write(block, |out| {
            let words = [
                self.generation,
                self.number,
                self.complete,
                anchor.generation,
                anchor.first,
                anchor.end,
                tip.generation,
                tip.first,
                tip.end,
                self.used_blocks,
                self.lost_blocks,
                scrub.id,
                scrub.cursor.into(),
                scrub.found.checked_blocks,
                scrub.found.repaired_blocks,
                scrub.found.unrecoverable_blocks,
            ];
            words.into_iter().for_each(|word| out.put_u64_le(word));
            for build in &self.builds {
                out.put_u64_le(build.id);
                out.put_u64_le(build.since);
                out.put_u32_le(build.cursor);
            }
            self.top.iter().for_each(|reference| out.put_u64_le(reference.0));
        });
    }

    pub fn decode(array: Uuid, lane: usize, block: &Block) -> Option<Self> {
        let mut body = seal(array, lane).open(block)?;
        let mut word = || Some(body.get_u64_le()).filter(|&word| word < MAX_COUNT);
        let mut root = Self {
            generation: word()?,
            number: word()?,
            complete: word()?,
            anchor: BatchId { generation: word()?, first: word()?, end: word()? },
            tip: BatchId { generation: word()?, first: word()?, end: word()? },
            used_blocks: word()?,
            lost_blocks: word()?,
            scrub: ScrubMark {
                id: word()?,
                cursor: word()?.try_into().ok()?,
                found: ScrubReport {
                    finished_at: 0,
                    checked_blocks: word()?,
                    repaired_blocks: word()?,
                    unrecoverable_blocks: word()?,
                },
            },
            ..Self::empty()
        };
        for build in &mut root.builds {
            let (id, since, cursor) = (body.get_u64_le(), body.get_u64_le(), body.get_u32_le());
            *build = BuildMark { id, since, cursor };
        }
        let top = &body.as_chunks::<8>().0[..TOP_ENTRIES];
        let used = top.iter().rposition(|word| *word != [0; 8]).map_or(0, |last| last + 1);
        root.top = top[..used].iter().map(|word| NodeRef(u64::from_le_bytes(*word))).collect();
        (root.anchor <= root.tip && root.anchor.end <= root.tip.end).then_some(root)
    }
}
