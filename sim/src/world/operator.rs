//! The operator: gives orders, and waits for what they set going.

use csraid_engine::{
    ArrayState, Candidate, DeviceId, MAX_DEVICES, MemberState, MemberStatus, Order, Role,
    ScrubAction, ScrubState, Status,
};

use super::{Link, Outcome, Phase, World};
use crate::report::{Checked, require, trace, violation};

impl World {
    /// Gives an order, and waits for its answer. Host I/O goes on meanwhile.
    pub fn order(&mut self, order: Order) -> Outcome {
        let ticket = self.scene.next_tick();
        self.watching = true;
        self.machine().control.order(ticket, order);
        self.machine().stir();
        self.collect(0, true)?;
        self.run_until("an answer", |world| !world.machine().answers.is_empty())?;
        let answers = std::mem::take(&mut self.machine().answers);
        require!(
            answers.len() == 1 && answers[0].0 == ticket,
            Contract,
            "stray answers: {answers:?}"
        );
        self.look()?;
        Ok(answers[0].1.clone())
    }

    /// Whether the running engine can reach the drive.
    pub fn is_attached(&self, drive: usize) -> bool {
        self.machine.as_ref().is_some_and(|machine| machine.wires.contains(&Some(drive)))
    }

    /// Gives an order that brings a drive.
    fn bring(&mut self, drive: usize, order: impl FnOnce(Candidate) -> Order) -> Outcome {
        self.run_until("news of a removal", |world| world.machine().removals.is_empty())?;
        let machine = self.machine();
        let id = (machine.next_wire..)
            .map(|id| id % MAX_DEVICES)
            .find(|&id| machine.wires[id].is_none());
        let id = id.expect("there are fewer drives than ids");
        (machine.wires[id], machine.next_wire) = (Some(drive), id + 1);
        let was = std::mem::replace(&mut self.scene.drives[drive].enlisted, true);
        let doubted = std::mem::take(&mut self.scene.drives[drive].doubted);
        let answer = self.order(order(self.scene.candidate(drive, DeviceId(id as u8))))?;
        if answer.is_err() {
            self.machine().wires[id] = None;
            self.scene.drives[drive].enlisted = was;
            self.scene.drives[drive].doubted |= doubted;
        }
        Ok(answer)
    }

    pub fn add(&mut self, drive: usize, role: Role, force: bool) -> Outcome {
        trace!("== add d{drive} as {role:?}, force {force}");
        self.bring(drive, |device| Order::Add { device, role, force })
    }

    /// Tells the engine that one of its members has appeared.
    pub fn offer(&mut self, drive: usize) -> Outcome {
        trace!("== d{drive} is offered");
        self.bring(drive, |device| Order::Returned { device })
    }

    pub fn replace(&mut self, old: usize, new: usize) -> Outcome {
        trace!("== replace d{old} with d{new}");
        let name = self.scene.drives[old].name.to_string();
        self.scene.drives[new].replaces = Some(old);
        let answer = self.bring(new, |device| Order::Replace { name, device, force: false })?;
        if answer.is_err() {
            self.scene.drives[new].replaces = None;
        }
        Ok(answer)
    }

    pub fn remove(&mut self, drive: usize) -> Outcome {
        trace!("== remove d{drive}");
        let (was, troubled) = (self.scene.drives[drive].clone(), self.machine().troubled);
        self.harm_drive(drive);
        let answer = self.order(Order::Remove { name: was.name.to_string() })?;
        if answer.is_err() && !troubled && self.scene.drives[drive].link == Link::Up {
            (self.scene.drives[drive].doubted, self.machine().troubled) = (was.doubted, false);
            self.look()?;
        }
        Ok(answer)
    }

    /// Makes a drive larger, and tells the engine if it has the drive.
    pub fn resize(&mut self, drive: usize, blocks: u64) -> Outcome {
        trace!("== d{drive} grows to {blocks} blocks");
        let disk = &mut self.scene.drives[drive].disk;
        disk.blocks = blocks;
        let bytes = disk.bytes();
        let wires = self.machine.as_ref().map_or(&[][..], |machine| &machine.wires);
        match wires.iter().position(|wire| *wire == Some(drive)) {
            Some(id) => self.order(Order::Resized { device: DeviceId(id as u8), bytes }),
            None => Ok(Ok(())),
        }
    }

    /// What the status says of a drive.
    pub fn member(&self, drive: usize) -> Option<MemberStatus> {
        let name = &*self.scene.drives[drive].name;
        self.status().base_bdevs_list.into_iter().find(|member| member.name == name)
    }

    pub fn member_state(&self, drive: usize) -> Option<MemberState> {
        self.member(drive).map(|member| member.state)
    }

    /// Waits for the status to come to something, or for the array to fail.
    pub fn await_status(&mut self, what: &str, reached: impl Fn(&Status) -> bool) -> Checked {
        let mut steps = 0u32;
        self.run_until(what, |world| {
            steps += 1;
            let due = world.hurried || steps % 16 == 1;
            world.phase() != Some(Phase::Serving) || (due && reached(&world.status()))
        })?;
        self.look()
    }

    /// Waits until no member is being built.
    pub fn await_rebuild(&mut self) -> Checked {
        self.await_status("the end of the rebuild", |status| {
            let building = |member: &MemberStatus| member.state == MemberState::Rebuilding;
            status.state != ArrayState::Rebuilding && !status.base_bdevs_list.iter().any(building)
        })
    }

    /// Scrubs to the end.
    pub fn scrub(&mut self) -> Checked {
        trace!("== scrub");
        let answer = self.order(Order::Scrub(ScrubAction::Start))?;
        answer.map_err(|refusal| violation!(Availability, "a scrub is refused: {refusal}"))?;
        self.await_status("the end of the scrub", |status| status.scrub.state == ScrubState::Idle)
    }
}
