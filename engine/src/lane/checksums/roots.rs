//! A lane's durable root, and where each member keeps it.
//!
//! Invariant: a root is written to the side of a member that does not hold that member's newest,
//! so a cut leaves it at least one whole. A member that refused a root keeps its side.

use std::cell::{Cell, RefCell};

use crate::array::OrFailed;
use crate::buffer::Buf;
use crate::format::root::Root;
use crate::lane::context::Context;
use crate::runtime::{Step, Task};
use crate::units::{Devices, MemberBlock};
use crate::{DeviceId, Op};

pub struct Roots {
    context: Context,
    durable: RefCell<Root>,
    /// The devices whose next root goes to side 1.
    next_on_side_1: Cell<Devices>,
}

impl Roots {
    pub fn new(context: &Context) -> Self {
        Self {
            context: context.clone(),
            durable: RefCell::default(),
            next_on_side_1: Cell::default(),
        }
    }

    /// The scan has found a member's newest root on this side.
    pub fn found_on(&self, device: DeviceId, side: bool) {
        self.next_on_side_1.update(|devices| devices | Devices::of(device).when(!side));
    }

    /// The scan has found this to be the newest of all.
    pub fn adopt(&self, root: Root) {
        self.durable.replace(root);
    }

    pub fn durable<T>(&self, look: impl FnOnce(&Root) -> T) -> T {
        look(&self.durable.borrow())
    }

    /// The number of the last checkpoint that is durable.
    pub fn checkpoint(&self) -> u64 {
        self.durable(|root| root.number)
    }

    /// Where a member has its newest root.
    pub fn live_copies(&self, device: DeviceId) -> [MemberBlock; 2] {
        self.copies(!self.next_on_side_1.get().contains(device))
    }

    fn spare_copies(&self, device: DeviceId) -> [MemberBlock; 2] {
        self.copies(self.next_on_side_1.get().contains(device))
    }

    fn copies(&self, side: bool) -> [MemberBlock; 2] {
        self.context.layout().root_copies(self.context.number, side)
    }

    /// Makes `root` the durable one, on every member.
    pub async fn write(&self, task: &Task, root: &Root, buf: Buf) -> OrFailed {
        let array = &self.context.array;
        invariant!(root.generation == array.generation(), "a root names the start that wrote it");
        invariant!(root.tail.end <= root.head.end, "a root covers only durable batches");
        buf.write(|block| root.encode(array.uuid(), self.context.number, block));
        let written = Cell::new(Devices::EMPTY);
        let push = || {
            written.set(array.members.writable());
            for device in written.get().iter() {
                let copies = self.spare_copies(device);
                copies.into_iter().for_each(|at| task.push(Op::Write, device, at, buf));
            }
        };
        let refused = task.write_metadata(Step::Root, Devices::EMPTY, push).await?;
        self.next_on_side_1.update(|devices| devices ^ (written.get() - refused));
        self.durable.borrow_mut().copy_from(root);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;

    #[test]
    fn the_next_root_goes_beside_the_one_that_a_member_has() {
        let roots = Roots::new(&Context { array: array(Level::Raid1, 2), number: 0 });
        for (device, side) in [(DeviceId(0), false), (DeviceId(1), true)] {
            roots.found_on(device, side);
            assert_eq!(roots.live_copies(device), roots.copies(side));
            assert_eq!(roots.spare_copies(device), roots.copies(!side));
        }
    }
}
