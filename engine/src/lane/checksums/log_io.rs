//! Reading a shard's checksum log back, and repairing its copies.
//!
//! Both go from the newest block to the oldest, since each block has the digest of the one before.
//! Unlike a page, a log block is repaired in place: it never changes, so a torn repair harms nothing.

use std::cell::Cell;

use super::copies;
use super::shard::Shard;
use crate::Severity;
use crate::array::OrFailed;
use crate::buffer::{Buf, Pool};
use crate::format::digest::Digest;
use crate::format::layout::Copies;
use crate::format::log::LogBlock;
use crate::lane::parts::Parts;
use crate::runtime::{Step, Task};
use crate::{Block, Op};

const DELTAS_PER_POLL: usize = 8192;

/// A block of a log, and its digest unless the block that had that is lost.
#[derive(Clone, Copy)]
struct Wanted<'a> {
    lane: &'a Parts,
    shard: &'a Shard,
    sequence: u64,
    digest: Option<Digest>,
}

impl Wanted<'_> {
    fn decode<'b>(&self, block: &'b Block) -> Option<LogBlock<'b>> {
        let (lane, shard) = (self.lane, self.shard);
        LogBlock::decode(lane.checks(), shard.number, self.sequence, block)
            .filter(|_| {
                self.digest.is_none_or(|digest| LogBlock::has_digest(lane.checks(), block, digest))
            })
            .filter(|it| it.fits(shard.index.len(0), lane.layout().page_words()))
    }

    fn is_in(&self, block: &Block) -> bool {
        self.decode(block).is_some()
    }
}

/// What reading a log back has met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Good,
    BadCopies,
    LostBlocks,
}

/// Fills the shard's table from its log. The index must have been read.
pub async fn load(task: &Task, lane: &Parts, shard: &Shard, pool: &Pool) -> OrFailed<Health> {
    let bounds = shard.log().bounds();
    let places = |sequence| {
        // A shard's first copies are all on one member, so the reads take turns among the copies.
        let place = bounds.place_of(sequence);
        let mut copies = lane.layout().log_copies(shard.number, place);
        let turn = (place / 2) as usize % copies.len();
        copies.rotate_left(turn);
        copies
    };
    let replayed = Cell::new(0);
    let (mut health, mut digest, mut end) = (Health::Good, Some(bounds.head_digest), bounds.head);
    while end > bounds.tail {
        // The first copies of many at once. Only one that is not good is then searched for.
        let run = end.saturating_sub(pool.len() as u64).max(bounds.tail)..end;
        let buf = |sequence| pool.get((sequence - run.start) as usize);
        run.clone().for_each(|it| copies::push_first(task, lane, &places(it), buf(it)));
        task.finish().await;
        for sequence in run.clone().rev() {
            let (wanted, buf) = (Wanted { lane, shard, sequence, digest }, buf(sequence));
            let replay = |block: &Block| {
                wanted
                    .decode(block)
                    .inspect(|it| replayed.update(|count| count + shard.replay(sequence, it)))
                    .map(|it| it.previous)
            };
            digest = buf.read(replay);
            if digest.is_none() {
                let found =
                    copies::find_good(task, lane, &places(sequence), |it| wanted.is_in(it), buf)
                        .await?;
                digest = found.is_good.then(|| buf.read(replay)).flatten();
                health = health.max(if digest.is_some() {
                    Health::BadCopies
                } else {
                    Health::LostBlocks
                });
            }
            if digest.is_none() {
                shard.merge_past(sequence);
            }
            if replayed.get() >= DELTAS_PER_POLL {
                replayed.set(0);
                task.yield_now().await?;
            }
        }
        end = run.start;
    }
    Ok(health)
}

/// What to do with the live blocks of a log.
#[derive(Clone, Copy)]
pub enum Repair {
    /// Check every copy on the members that are in sync, and rewrite the bad ones.
    Scrub,
    /// Give the members that are being rebuilt the blocks that were written after this checkpoint.
    Rebuild { since: u64 },
}

/// Returns how many bad copies it has rewritten. `scratch` has two blocks.
pub async fn repair(
    task: &Task,
    lane: &Parts,
    shard: &Shard,
    what: Repair,
    scratch: &Pool,
) -> OrFailed<u64> {
    let (bounds, [good, other]) = (shard.log().bounds(), [scratch.get(0), scratch.get(1)]);
    let (mut digest, mut repaired) = (bounds.head_digest, 0);
    for sequence in (bounds.tail..bounds.head).rev() {
        let Some(place) = shard.hold_log_block(Some(sequence)) else { break };
        let wanted = Wanted { lane, shard, sequence, digest: Some(digest) };
        let places = lane.layout().log_copies(shard.number, place);
        let found = copies::find_good(task, lane, &places, |it| wanted.is_in(it), good).await?;
        let header = |block: &Block| wanted.decode(block).map(|it| (it.checkpoint, it.previous));
        let Some((checkpoint, previous)) = good.read(header).filter(|_| found.is_good) else {
            // The table still has its deltas, and those before it, so nothing is lost if they are
            // merged before the next start.
            lane.array.events.log_ratelimited(Severity::Warning, || {
                "a block of the checksum log has no good copy; saving its changes from memory"
                    .into()
            });
            shard.merge_past(sequence);
            break;
        };
        digest = previous;
        match what {
            Repair::Rebuild { since } if checkpoint <= since || planted!(LogNotRebuilt) => break,
            Repair::Rebuild { .. } => {
                reached!(LogBlockRebuilt);
                for (device, at) in copies::held_by(lane, &places, |route| route.rebuilding) {
                    task.push(Op::Write, device, at, good);
                }
                // The checkpoint that ends the rebuild flushes it.
                task.finish_writes().await;
            }
            Repair::Scrub => repaired += scrub_block(task, wanted, &places, [good, other]).await?,
        }
    }
    shard.hold_log_block(None);
    Ok(repaired)
}

async fn scrub_block(
    task: &Task,
    wanted: Wanted<'_>,
    places: &Copies,
    [good, other]: [Buf; 2],
) -> OrFailed<u64> {
    let mut repaired = 0;
    for place @ (device, at) in copies::held_by(wanted.lane, places, |route| route.in_sync) {
        let fault = copies::fault_in(task, place, |it| wanted.is_in(it), other).await?;
        if let Some(fault) = fault {
            task.push(Op::Write, device, at, good);
            task.make_durable(Step::Other).await?;
            let rewritten = !task.failed_at(device, at);
            copies::count(wanted.lane, place, fault, rewritten);
            repaired += u64::from(rewritten);
            reached!(LogCopyRepaired);
        }
    }
    Ok(repaired)
}
