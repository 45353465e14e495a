//! What operators ask of a running array.

use super::State;
use super::join::Place;
use crate::array::Roster;
use crate::buffer::Pool;
use crate::format::superblock::Standing;
use crate::runtime::{Halt, Task};
use crate::units::{Slot, bits, first_bits};
use crate::{
    BLOCK_SIZE, Candidate, DeviceId, Event, Order, Refusal, RefusalKind, Role, ScrubAction,
    ScrubState, Severity,
};

/// An order's answer, unless the array fails meanwhile.
pub type Answer = Result<Result<(), Refusal>, Halt>;

pub fn refuse<T>(kind: RefusalKind, message: String) -> Result<T, Refusal> {
    Err(Refusal::new(kind, message))
}

/// Returns a refusal from a function that gives an [`Answer`].
macro_rules! or_refuse {
    ($check:expr) => {
        match $check {
            Ok(value) => value,
            Err(refusal) => return Ok(Err(refusal)),
        }
    };
}
pub(super) use or_refuse;

impl State {
    pub(super) async fn carry_out(&self, task: &Task, order: Order, scratch: &Pool) -> Answer {
        if self.array.options.read_only {
            let message = format!(
                "{:?} is read-only; stop it and assemble it again to change it",
                self.array.name()
            );
            return Ok(refuse(RefusalKind::InUse, message));
        }
        match order {
            Order::Add { device, role, force } => {
                let place = or_refuse!(self.place_for(&device, role));
                self.join(task, &device, place, force, scratch).await
            }
            Order::Returned { device } => {
                let place = or_refuse!(self.place_on_return(&device));
                self.join(task, &device, place, false, scratch).await
            }
            Order::Replace { name, device, force } => {
                let place = or_refuse!(self.place_beside(&name));
                self.join(task, &device, place, force, scratch).await
            }
            Order::Remove { name } => {
                or_refuse!(self.remove(&name));
                self.write_labels(task).await.map(Ok)
            }
            Order::Scrub(action) => self.scrub(task, action).await,
            Order::Grow => self.grow(task).await,
            Order::Resized { device, bytes } => self.resized(task, device, bytes).await,
        }
    }

    /// A member in use goes before one that is only remembered under the same name.
    fn find(&self, roster: &Roster, name: &str) -> Result<usize, Refusal> {
        let named = roster.members.iter().enumerate().filter(|(_, it)| it.record.name == name);
        named.max_by_key(|(_, it)| it.device.is_some()).map(|(index, _)| index).ok_or_else(|| {
            let message = format!(
                "{name:?} is not a member of {:?}; its status lists them",
                self.array.name()
            );
            Refusal::new(RefusalKind::Invalid, message)
        })
    }

    fn place_for(&self, device: &Candidate, role: Role) -> Result<Place, Refusal> {
        let (array, roster) = (&self.array, self.array.roster());
        let building = roster.slots_having(Standing::Building);
        let empty = roster.slots & !roster.slots_having(Standing::InSync) & !building;
        let own = device.label_of(array.uuid()).and_then(|label| label.slot());
        let slot = own.map(|slot| slot as usize).filter(|&it| bits(empty).any(|slot| slot == it));
        let lone = array.layout.is_mirror() && (roster.slots | building).count_ones() == 1;
        match (role, slot.or(bits(empty).next())) {
            (Role::Auto, Some(slot)) => Ok(Place::Slot(Slot(slot as u8))),
            (Role::Spare, _) => Ok(Place::Spare),
            (Role::Auto, None) if !lone => Ok(Place::Spare),
            _ if !array.layout.is_mirror() => refuse(
                RefusalKind::Invalid,
                format!(
                    "{:?} is not a mirror, so it takes no replica; add a spare instead",
                    array.name()
                ),
            ),
            _ => match bits(first_bits(array.layout.width) & !roster.slots & !building).next() {
                Some(slot) => Ok(Place::Slot(Slot(slot as u8))),
                None => refuse(
                    RefusalKind::InUse,
                    format!(
                        "{:?} has four copies, which is the most; remove one first",
                        array.name()
                    ),
                ),
            },
        }
    }

    fn place_beside(&self, name: &str) -> Result<Place, Refusal> {
        let roster = self.array.roster();
        match roster.members[self.find(&roster, name)?].record.slot {
            None => refuse(
                RefusalKind::Invalid,
                format!("{name:?} is a spare; remove it, and add the other"),
            ),
            Some(slot) if roster.slots_having(Standing::Building) & slot.bit() != 0 => refuse(
                RefusalKind::InUse,
                format!(
                    "slot {} is being rebuilt already; wait, or remove the device that it is built on",
                    slot.0
                ),
            ),
            Some(slot) => Ok(Place::Slot(slot)),
        }
    }

    fn remove(&self, name: &str) -> Result<(), Refusal> {
        let (array, mut roster) = (&self.array, self.array.roster());
        let index = self.find(&roster, name)?;
        let member = roster.members[index].clone();
        if member.is(Standing::InSync)
            && roster.having(Standing::InSync).count() <= array.layout.data
        {
            let message = format!(
                "{:?} has no redundancy left, and cannot do without {name:?}; replace it instead",
                array.name()
            );
            return refuse(RefusalKind::InUse, message);
        }
        let detached = member
            .record
            .slot
            .filter(|_| array.layout.is_mirror() && !member.is(Standing::Building));
        array.change_members(&mut roster, |roster, _| {
            roster.slots &= !detached.map_or(0, Slot::bit);
            roster.retire(index, Standing::Removed);
        });
        array.tell(Severity::Notice, format!("{name:?} was removed"));
        Ok(())
    }

    pub(super) async fn scrub(&self, task: &Task, action: ScrubAction) -> Answer {
        let what = {
            let superblock = &mut *self.superblock.borrow_mut();
            let (state, what) = match (action, superblock.scrub_state) {
                (ScrubAction::Start, ScrubState::Idle) => {
                    superblock.scrub_id += 1;
                    (ScrubState::Running, "started")
                }
                (ScrubAction::Start, ScrubState::Paused) => (ScrubState::Running, "resumed"),
                (ScrubAction::Pause, ScrubState::Running) => (ScrubState::Paused, "paused"),
                (ScrubAction::Cancel, ScrubState::Running | ScrubState::Paused) => {
                    // Or the schedule would start it again at once.
                    superblock.scrub_clock = task.runtime.now() / 1_000_000;
                    (ScrubState::Idle, "cancelled")
                }
                (ScrubAction::Pause, ScrubState::Idle) => {
                    let message =
                        format!("{:?} is not being scrubbed; start a scrub first", superblock.name);
                    return Ok(refuse(RefusalKind::Invalid, message));
                }
                _ => return Ok(Ok(())),
            };
            superblock.scrub_state = state;
            what
        };
        self.write_labels(task).await?;
        self.give_orders();
        self.array.tell(Severity::Notice, format!("scrub {what}"));
        Ok(Ok(()))
    }

    /// The rows that every device in use has room for, and the name of the smallest.
    pub(super) fn room(&self, roster: &Roster) -> (u64, String) {
        let smallest =
            roster.members.iter().filter(|it| it.device.is_some()).min_by_key(|it| it.blocks);
        smallest.map_or_else(Default::default, |it| {
            (self.array.layout.rows_on(it.blocks), it.record.name.clone())
        })
    }

    async fn grow(&self, task: &Task) -> Answer {
        let (array, name) = (&self.array, self.array.name());
        let (rows, smallest) = self.room(&array.roster());
        if array.is_degraded() || array.roster().having(Standing::Building).next().is_some() {
            let message =
                format!("{name:?} is degraded or rebuilding; grow it once every member is online");
            return Ok(refuse(RefusalKind::InUse, message));
        }
        if rows <= array.rows() {
            let message = format!(
                "{name:?} cannot grow: {smallest:?} has no more room; resize, replace or remove it"
            );
            return Ok(refuse(RefusalKind::Invalid, message));
        }
        // As a new view, so that no member can come back up to date with the old size.
        self.superblock.borrow_mut().rows = rows;
        array.change_members(&mut array.roster(), |_, _| {});
        self.write_labels(task).await?;
        self.give_orders();
        task.until(|| array.posts.iter().all(|post| post.report().rows == rows)).await?;
        array.set_rows(rows);
        array.emit(Event::Grown { blocks: array.blocks() });
        array.tell(Severity::Notice, format!("has grown to {} blocks", array.blocks()));
        Ok(Ok(()))
    }

    async fn resized(&self, task: &Task, device: DeviceId, bytes: u64) -> Answer {
        let (array, blocks) = (&self.array, bytes / BLOCK_SIZE as u64);
        if blocks < array.layout.member_blocks_for(array.rows()) {
            array.lose(device, Standing::Absent);
        } else if let Some(member) = array.roster().on(device) {
            member.blocks = blocks;
        }
        // Twice, to put both superblocks at the new end.
        self.write_labels(task).await?;
        self.write_labels(task).await.map(Ok)
    }
}
