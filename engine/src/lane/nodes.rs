//! Reading and auditing pages, index blocks and roots, each of which has several copies.
//!
//! A bad copy is never mended in place. The node is marked, and the next checkpoint writes all of
//! its copies afresh, on their other side.

use arrayvec::ArrayVec;

use super::State;
use crate::DeviceId;
use crate::array::Mishap;
use crate::buffer::Buf;
use crate::format::node::{Node, NodeRef};
use crate::format::root::Root;
use crate::runtime::{Halt, Task};
use crate::units::{MemberBlock, Slot, bits};

/// A place that holds a copy.
type Copy = (DeviceId, MemberBlock);
type Copies = ArrayVec<Copy, 8>;

impl State {
    pub(super) fn reference(&self, node: Node) -> NodeRef {
        self.index.borrow().get(node.level, node.number)
    }

    /// The copies of a node on members that are up to date, or else on those being built.
    pub(super) fn copies(&self, node: Node, up_to_date: bool) -> Copies {
        let places = self.layout().node_copies(node, self.reference(node).side());
        let copies = places.filter_map(|(slot, at)| {
            let route = self.array.route(slot);
            Some((if up_to_date { route.source? } else { route.target? }, at))
        });
        copies.collect()
    }

    /// `None` if the copy is good; otherwise whether it could at least be read.
    async fn fault_in(
        &self,
        task: &Task,
        node: Node,
        reference: NodeRef,
        (device, at): Copy,
        buf: Buf,
    ) -> Result<Option<bool>, Halt> {
        let read = task.read(device, at, buf).await?;
        let good = read && buf.read(|block| node.matches(self.array.uuid(), reference, block));
        Ok((!good).then_some(read))
    }

    /// Counts a copy that is about to be written again.
    fn count_bad_copy(&self, (device, at): Copy, was_read: bool, mendable: bool) {
        reached!(NodeCopyBad);
        if was_read {
            self.array.count(device, Mishap::BadBlockFound, at);
        }
        if mendable && self.is_writable() {
            self.array.count(device, Mishap::Repaired, at);
        }
    }

    /// Reads a node that no checkpoint is writing into `buf`. `None` if no copy is good;
    /// otherwise whether it needs writing again.
    pub(super) async fn read_node(
        &self,
        task: &Task,
        node: Node,
        buf: Buf,
    ) -> Result<Option<bool>, Halt> {
        let reference = self.reference(node);
        let mut bad = ArrayVec::<(Copy, bool), 8>::new();
        let mut found = false;
        // Giving up loses data, so the copies get a second chance against a passing fault.
        'search: for (up_to_date, counted) in [(true, true), (false, false), (true, false)] {
            for copy in self.copies(node, up_to_date) {
                match self.fault_in(task, node, reference, copy, buf).await? {
                    Some(was_read) if counted => bad.push((copy, was_read)),
                    Some(_) => {}
                    None => {
                        found = true;
                        break 'search;
                    }
                }
            }
        }
        bad.retain(|((device, _), _)| self.array.is_reachable(*device));
        bad.iter().for_each(|&(copy, was_read)| self.count_bad_copy(copy, was_read, found));
        Ok(found.then_some(!bad.is_empty() && self.is_writable()))
    }

    /// Checks every copy of a node whose contents are in memory. Returns how many are bad.
    pub(super) async fn audit_node(&self, task: &Task, node: Node, buf: Buf) -> Result<u64, Halt> {
        let reference = self.reference(node);
        let durable = self.root.borrow().number;
        if !reference.is_written() || reference.written_after(durable, durable + 1) {
            return Ok(0);
        }
        let mut bad = 0;
        for copy in self.copies(node, true) {
            let fault = self.fault_in(task, node, reference, copy, buf).await?;
            if self.reference(node) != reference {
                // A checkpoint has replaced every copy meanwhile.
                break;
            }
            if let Some(was_read) = fault {
                self.count_bad_copy(copy, was_read, true);
                bad += 1;
            }
        }
        Ok(bad)
    }

    /// Checks both copies of each member's root. Returns how many are bad.
    pub(super) async fn audit_roots(&self, task: &Task, buf: Buf) -> Result<u64, Halt> {
        let Some(before) = self.checkpoints.at_rest() else { return Ok(0) };
        let (age, sides) = (self.root.borrow().age(), self.checkpoints.root_sides.get());
        let mut bad = 0;
        for slot in bits(self.array.sources()) {
            let Some(device) = self.array.route(Slot(slot as u8)).source else { continue };
            let side = usize::from(sides & device.bit() == 0);
            for at in [0, 1].map(|copy| self.layout().roots(self.number).plus(2 * side + copy)) {
                let read = task.read(device, at, buf).await?;
                if self.checkpoints.at_rest() != Some(before) {
                    return Ok(bad);
                }
                let root = buf.read(|block| Root::decode(self.array.uuid(), self.number, block));
                if !read || root.is_none_or(|root| root.age() != age) {
                    self.count_bad_copy((device, at), read, true);
                    bad += 1;
                }
            }
        }
        Ok(bad)
    }
}
