//! A shard's durable root, and where each member keeps it.
//!
//! Invariant: a root is written to the side of a member that does not hold that member's newest,
//! so a cut leaves it at least one whole. A member that refused a root keeps its side.

use std::cell::{Cell, RefCell};

use crate::array::{Array, OrFailed};
use crate::buffer::Pool;
use crate::format::layout::Layout;
use crate::format::root::Root;
use crate::runtime::{Step, Task};
use crate::units::{Devices, MemberBlock};
use crate::{DeviceId, Op};

pub struct Roots {
    shard: usize,
    durable: RefCell<Root>,
    /// The devices whose next root goes to side 1.
    next_on_side_1: Cell<Devices>,
    found: Cell<bool>,
}

impl Roots {
    pub fn new(shard: usize, top_bytes: usize) -> Self {
        let durable = RefCell::new(Root { top: Vec::with_capacity(top_bytes), ..Root::default() });
        Self { shard, durable, next_on_side_1: Cell::default(), found: Cell::default() }
    }

    /// The scan has found a member's newest root on this side.
    pub fn found_on(&self, device: DeviceId, side: bool) {
        self.next_on_side_1.update(|devices| devices | Devices::of(device).when(!side));
        self.found.set(true);
    }

    /// Whether the scan found a root on any member.
    pub fn was_found(&self) -> bool {
        self.found.get()
    }

    /// The scan has found this to be the newest of all.
    pub fn adopt(&self, root: &Root) {
        self.durable.borrow_mut().copy_from(root);
    }

    pub fn durable<T>(&self, look: impl FnOnce(&Root) -> T) -> T {
        look(&self.durable.borrow())
    }

    /// The number of the shard's last checkpoint that is durable.
    pub fn checkpoint(&self) -> u64 {
        self.durable(|root| root.number)
    }

    /// Where a member has its newest root.
    pub fn live_copies(&self, layout: &Layout, device: DeviceId) -> [MemberBlock; 2] {
        layout.root_copies(self.shard, !self.next_on_side_1.get().contains(device))
    }

    fn spare_copies(&self, layout: &Layout, device: DeviceId) -> [MemberBlock; 2] {
        layout.root_copies(self.shard, self.next_on_side_1.get().contains(device))
    }
}

/// Makes each of these roots its shard's durable one, on every member, all in one round.
pub async fn write<'a>(
    task: &Task,
    array: &Array,
    roots: impl Iterator<Item = (&'a Roots, &'a Root)> + Clone,
    pool: &Pool,
) -> OrFailed {
    for (index, (own, root)) in roots.clone().enumerate() {
        invariant!(root.generation == array.generation(), "a root names the start that wrote it");
        invariant!(root.tail.end <= root.head.end, "a root covers only durable batches");
        pool.get(index).write(|block| root.encode(&array.root_checks(), own.shard, block));
    }
    let written = Cell::new(Devices::EMPTY);
    let push = || {
        written.set(array.members.writable());
        for device in written.get().iter() {
            for (index, (own, _)) in roots.clone().enumerate() {
                let copies = own.spare_copies(&array.layout, device);
                copies.into_iter().for_each(|at| task.push(Op::Write, device, at, pool.get(index)));
            }
        }
    };
    let failed_but_required = task.write_metadata(Step::Root, Devices::EMPTY, push).await?;
    for (own, root) in roots {
        let refused = |&device: &DeviceId| {
            own.spare_copies(&array.layout, device).iter().any(|&at| task.failed_at(device, at))
        };
        let refused: Devices = failed_but_required.iter().filter(refused).collect();
        own.next_on_side_1.update(|devices| devices ^ (written.get() - refused));
        own.adopt(root);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;

    #[test]
    fn the_next_root_goes_beside_the_one_that_a_member_has() {
        let (roots, layout) = (Roots::new(0, 1), &array(Level::Raid1, 2).layout);
        for (device, side) in [(DeviceId(0), false), (DeviceId(1), true)] {
            roots.found_on(device, side);
            assert_eq!(roots.live_copies(layout, device), layout.root_copies(0, side));
            assert_eq!(roots.spare_copies(layout, device), layout.root_copies(0, !side));
        }
    }
}
