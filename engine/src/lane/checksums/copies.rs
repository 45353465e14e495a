//! Reading and verifying the copies of pages, index blocks, log blocks and roots.
//!
//! A bad copy of a node is never repaired in place. The caller marks the node, and the next checkpoint
//! writes all of its copies afresh, on their other side.

use arrayvec::ArrayVec;

use super::shard::Shard;
use crate::array::{BlockEvent, OrFailed, Route};
use crate::buffer::Buf;
use crate::format::layout::{Copies, MAX_COPIES};
use crate::format::node::Node;
use crate::format::root::Root;
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::units::{Devices, MemberBlock};
use crate::{Block, DeviceId, Op};

/// Where one copy lies.
type Place = (DeviceId, MemberBlock);

/// What came of reading a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeRead {
    Good,
    /// The buffer holds a good copy, but a bad one was met before it.
    NeedsRewrite,
    NoGoodCopy,
}

/// What is wrong with one copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    ReadError,
    Mismatch,
}

/// Those of some copies whose slots have the kind of member that `holder` picks. Those on slow
/// members come last.
pub fn held_by(
    lane: &Parts,
    copies: &Copies,
    holder: impl Fn(Route) -> Option<DeviceId>,
) -> ArrayVec<Place, MAX_COPIES> {
    let (members, readable) = (&lane.array.members, lane.array.members.readable_slots());
    let those =
        |are_readable| copies.iter().filter(move |it| readable.contains(it.0) == are_readable);
    let copies = those(true).chain(those(false));
    copies.filter_map(|&(slot, at)| Some((holder(members.route(slot))?, at))).collect()
}

/// The live copies of a node.
pub fn of(lane: &Parts, shard: &Shard, node: Node) -> Copies {
    lane.layout().node_copies(node, shard.index.get(node).side())
}

/// Queues a read of the first copy that a member in sync has. The caller must verify what comes.
pub fn push_first(task: &Task, lane: &Parts, copies: &Copies, buf: Buf) {
    push_first_except(task, lane, copies, Devices::EMPTY, buf);
}

/// The same, passing over the members that have `hung`. Returns the member that is asked.
pub fn push_first_except(
    task: &Task,
    lane: &Parts,
    copies: &Copies,
    hung: Devices,
    buf: Buf,
) -> Option<DeviceId> {
    let mut places = held_by(lane, copies, |route| route.in_sync).into_iter();
    let (device, at) = places.find(|&(device, _)| !hung.contains(device))?;
    task.push(Op::Read, device, at, buf);
    Some(device)
}

pub async fn fault_in(
    task: &Task,
    (device, at): Place,
    is_good: impl Fn(&Block) -> bool,
    buf: Buf,
) -> OrFailed<Option<Fault>> {
    if !task.read(device, at, buf).await? {
        return Ok(Some(Fault::ReadError));
    }
    Ok((!buf.read(is_good)).then_some(Fault::Mismatch))
}

/// Counts a bad copy against its member. A read error has been counted already.
pub fn count(lane: &Parts, (device, at): Place, fault: Fault, will_be_rewritten: bool) {
    reached!(NodeCopyBad);
    if fault == Fault::Mismatch {
        lane.array.members.count(device, BlockEvent::LatentChecksumError, at);
    }
    if will_be_rewritten && lane.array.is_writable() {
        lane.array.members.count(device, BlockEvent::Repaired, at);
    }
}

/// What came of searching some copies.
pub struct Search {
    /// The buffer holds a good one.
    pub is_good: bool,
    /// Those on members in sync that were bad.
    bad: ArrayVec<(Place, Fault), MAX_COPIES>,
}

/// Reads copies into `buf` until one is good.
pub async fn find_good(
    task: &Task,
    lane: &Parts,
    copies: &Copies,
    is_good: impl Fn(&Block) -> bool,
    buf: Buf,
) -> OrFailed<Search> {
    let mut bad = ArrayVec::new();
    // Giving up loses data. So after the members in sync come those being rebuilt, which may have
    // the block already, and then the first again, in case a fault has passed.
    for attempt in 0..3 {
        let holder = |route: Route| if attempt == 1 { route.rebuilding } else { route.in_sync };
        for place in held_by(lane, copies, holder) {
            match fault_in(task, place, &is_good, buf).await? {
                Some(fault) if attempt == 0 => bad.push((place, fault)),
                Some(_) => {}
                None => return Ok(Search { is_good: true, bad }),
            }
        }
    }
    Ok(Search { is_good: false, bad })
}

/// Sees that `buf` holds a node that is not being written. It may hold that already, from
/// `push_first`.
pub async fn read(
    task: &Task,
    lane: &Parts,
    shard: &Shard,
    node: Node,
    buf: Buf,
) -> OrFailed<NodeRead> {
    let digest = shard.index.digest(node);
    let matches = |block: &Block| node.matches(lane.checks(), digest, block);
    if buf.read(matches) {
        return Ok(NodeRead::Good);
    }
    let Search { is_good, mut bad } =
        find_good(task, lane, &of(lane, shard, node), matches, buf).await?;
    bad.retain(|((device, _), _)| lane.array.members.reachable().contains(*device));
    bad.iter().for_each(|&(place, fault)| count(lane, place, fault, is_good));
    Ok(match is_good {
        false => NodeRead::NoGoodCopy,
        true if bad.is_empty() || !lane.array.is_writable() => NodeRead::Good,
        true => NodeRead::NeedsRewrite,
    })
}

/// Checks every copy of a node whose contents are in memory. Returns how many are bad.
pub async fn scrub_node(
    task: &Task,
    lane: &Parts,
    shard: &Shard,
    node: Node,
    buf: Buf,
) -> OrFailed<u64> {
    let (reference, durable) = (shard.index.get(node), shard.roots.checkpoint());
    // One that is newer than the root has only just been written, or is on its way.
    if !reference.is_written() || reference.written_after(durable, durable + 1) {
        return Ok(0);
    }
    let (digest, mut bad) = (shard.index.digest(node), 0);
    for place in held_by(lane, &of(lane, shard, node), |route| route.in_sync) {
        let matches = |block: &Block| node.matches(lane.checks(), digest, block);
        let fault = fault_in(task, place, matches, buf).await?;
        if shard.index.get(node) != reference {
            // Every copy has been replaced meanwhile.
            break;
        }
        if let Some(fault) = fault {
            count(lane, place, fault, true);
            bad += 1;
        }
    }
    Ok(bad)
}

/// Checks both copies of each member's root, unless a checkpoint is replacing them anyway. Returns
/// how many are bad.
pub async fn scrub_roots(task: &Task, lane: &Parts, shard: &Shard, buf: Buf) -> OrFailed<u64> {
    let Some(before) = lane.checkpoints.last_if_none_runs() else { return Ok(0) };
    let (members, recency) = (&lane.array.members, shard.roots.durable(Root::recency));
    let mut bad = 0;
    for slot in members.in_sync_slots().iter() {
        let Some(device) = members.route(slot).in_sync else { continue };
        for at in shard.roots.live_copies(lane.layout(), device) {
            let read = task.read(device, at, buf).await?;
            if lane.checkpoints.last_if_none_runs() != Some(before) {
                return Ok(bad);
            }
            let root =
                buf.read(|block| Root::decode(&lane.array.root_checks(), shard.number, block));
            if !read || root.is_none_or(|root| root.recency() != recency) {
                count(
                    lane,
                    (device, at),
                    if read { Fault::Mismatch } else { Fault::ReadError },
                    true,
                );
                bad += 1;
            }
        }
    }
    Ok(bad)
}
