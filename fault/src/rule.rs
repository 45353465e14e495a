//! Injection rules: which commands are affected, and by what fault.

use std::ops::Range;

use serde::Deserialize;

/// Rules are addressed in blocks of this size, whatever the sector size.
pub const BLOCK: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Read,
    Write,
    Flush,
    Unmap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    /// The whole command fails, and does nothing.
    Fail,
    /// The whole command waits until a reset aborts it, or the rules are cleared.
    Hang,
    /// Reads fail with a media error, until a write covers the block.
    Unreadable,
    /// A write skips the block, or a flush does nothing, and reports success.
    Drop,
    /// The block is read from, or written to, `to_block`.
    Misdirect,
    /// One bit of the block flips on its way.
    Corrupt,
    /// Every command of the drive is late.
    Slow,
}

#[derive(Clone, Debug)]
pub struct Rule {
    pub fault: Fault,
    /// `None` is every kind of command that the fault can apply to.
    pub op: Option<Op>,
    /// `None` is the whole device, flushes included.
    pub blocks: Option<Range<u64>>,
    /// Where the first of `blocks` goes when misdirected.
    pub to_block: u64,
    /// Commands left to affect; `None` is no limit.
    pub count: Option<u64>,
}

impl Fault {
    pub fn applies_to(self, op: Op) -> bool {
        match self {
            Self::Fail | Self::Hang => true,
            Self::Slow => false,
            Self::Unreadable => op == Op::Read,
            Self::Drop => matches!(op, Op::Write | Op::Flush),
            Self::Misdirect | Self::Corrupt => matches!(op, Op::Read | Op::Write),
        }
    }
}

impl Rule {
    /// The bytes of a command that this rule affects, if it does, which uses up one of its `count`.
    /// For a flush they are empty.
    pub fn try_match(&mut self, op: Op, bytes: &Range<u64>) -> Option<Range<u64>> {
        let wanted = self.fault.applies_to(op) && self.op.is_none_or(|only| only == op);
        if !wanted || self.count == Some(0) {
            return None;
        }
        let matched = match &self.blocks {
            None => bytes.clone(),
            Some(blocks) => {
                let start = bytes.start.max(blocks.start * BLOCK);
                let end = bytes.end.min(blocks.end * BLOCK);
                (start < end).then_some(start..end)?
            }
        };
        self.count = self.count.map(|left| left - 1);
        Some(matched)
    }

    /// Where a misdirected byte offset lands.
    pub fn misdirected_offset(&self, offset: u64) -> u64 {
        offset - self.blocks.as_ref().map_or(0, |blocks| blocks.start * BLOCK)
            + self.to_block * BLOCK
    }

    /// What is left of this rule once these bytes have been written: a write cures `Unreadable`.
    pub fn after_write(self, bytes: &Range<u64>) -> impl Iterator<Item = Self> + use<> {
        let (first, end) = (bytes.start.div_ceil(BLOCK), bytes.end / BLOCK);
        let left = match &self.blocks {
            Some(bad) if self.fault == Fault::Unreadable && first < end => {
                [bad.start..bad.end.min(first), bad.start.max(end)..bad.end].map(|part| {
                    (!part.is_empty()).then(|| Self { blocks: Some(part), ..self.clone() })
                })
            }
            _ => [Some(self), None],
        };
        left.into_iter().flatten()
    }
}
