//! Reading and verifying the copies of pages, index blocks and roots on the members.
//!
//! A bad copy is never repaired in place. The caller marks the node, and the next checkpoint
//! writes all of its copies afresh, on their other side.

use arrayvec::ArrayVec;

use crate::DeviceId;
use crate::array::{BlockEvent, OrFailed, Route};
use crate::buffer::Buf;
use crate::format::node::{Node, NodeRef};
use crate::format::root::Root;
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::units::MemberBlock;

/// A mirror's four slots hold two each.
const MAX_COPIES: usize = 8;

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
enum Fault {
    ReadError,
    Mismatch,
}

fn places(
    lane: &Parts,
    node: Node,
    holder: impl Fn(Route) -> Option<DeviceId>,
) -> ArrayVec<Place, MAX_COPIES> {
    let places = lane.layout().node_copies(node, lane.index.get(node).side());
    places.filter_map(|(slot, at)| Some((holder(lane.array.members.route(slot))?, at))).collect()
}

/// The live copies of a node, on the members that are in sync.
pub fn in_sync(lane: &Parts, node: Node) -> ArrayVec<Place, MAX_COPIES> {
    places(lane, node, |route| route.in_sync)
}

async fn fault_in(
    task: &Task,
    lane: &Parts,
    (node, reference): (Node, NodeRef),
    (device, at): Place,
    buf: Buf,
) -> OrFailed<Option<Fault>> {
    if !task.read(device, at, buf).await? {
        return Ok(Some(Fault::ReadError));
    }
    let good = buf.read(|block| node.matches(lane.array.uuid(), reference, block));
    Ok((!good).then_some(Fault::Mismatch))
}

/// Counts a bad copy against its member. A read error has been counted already.
fn count(lane: &Parts, (device, at): Place, fault: Fault, will_be_rewritten: bool) {
    reached!(NodeCopyBad);
    if fault == Fault::Mismatch {
        lane.array.members.count(device, BlockEvent::LatentChecksumError, at);
    }
    if will_be_rewritten && lane.array.is_writable() {
        lane.array.members.count(device, BlockEvent::Repaired, at);
    }
}

/// Reads a node that no checkpoint is writing into `buf`, from the first good copy.
pub async fn read(task: &Task, lane: &Parts, node: Node, buf: Buf) -> OrFailed<NodeRead> {
    let wanted = (node, lane.index.get(node));
    let mut bad = ArrayVec::<(Place, Fault), MAX_COPIES>::new();
    let mut found = false;
    // Giving up loses data. So after the members in sync come those being rebuilt, which may have
    // the node already, and then the first again, in case a fault has passed.
    'search: for attempt in 0..3 {
        let holder = |route: Route| if attempt == 1 { route.rebuilding } else { route.in_sync };
        for place in places(lane, node, holder) {
            match fault_in(task, lane, wanted, place, buf).await? {
                Some(fault) if attempt == 0 => bad.push((place, fault)),
                Some(_) => {}
                None => {
                    found = true;
                    break 'search;
                }
            }
        }
    }
    bad.retain(|((device, _), _)| lane.array.members.reachable().contains(*device));
    bad.iter().for_each(|&(place, fault)| count(lane, place, fault, found));
    Ok(match found {
        false => NodeRead::NoGoodCopy,
        true if bad.is_empty() || !lane.array.is_writable() => NodeRead::Good,
        true => NodeRead::NeedsRewrite,
    })
}

/// Checks every copy of a node whose contents are in memory. Returns how many are bad.
pub async fn scrub_node(task: &Task, lane: &Parts, node: Node, buf: Buf) -> OrFailed<u64> {
    let (reference, durable) = (lane.index.get(node), lane.roots.checkpoint());
    let is_being_written = reference.written_after(durable, durable + 1);
    if !reference.is_written() || is_being_written {
        return Ok(0);
    }
    let mut bad = 0;
    for place in in_sync(lane, node) {
        let fault = fault_in(task, lane, (node, reference), place, buf).await?;
        if lane.index.get(node) != reference {
            // A checkpoint has replaced every copy meanwhile.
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
pub async fn scrub_roots(task: &Task, lane: &Parts, buf: Buf) -> OrFailed<u64> {
    let Some(before) = lane.checkpoints.last_if_none_runs() else { return Ok(0) };
    let (members, recency) = (&lane.array.members, lane.roots.durable(Root::recency));
    let mut bad = 0;
    for slot in members.in_sync_slots().iter() {
        let Some(device) = members.route(slot).in_sync else { continue };
        for at in lane.roots.live_copies(device) {
            let read = task.read(device, at, buf).await?;
            if lane.checkpoints.last_if_none_runs() != Some(before) {
                return Ok(bad);
            }
            let root = buf.read(|block| Root::decode(lane.array.uuid(), lane.number, block));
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
