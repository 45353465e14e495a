//! Routines that many histories share: traffic, bringing members back, and a full recovery of health.

use csraid_engine::{Assembly, MemberState, Options, RequestKind, Role};

use crate::check::budget::Harm;
use crate::check::layout::Region;
use crate::report::{Checked, Count, count, require, trace, violation};
use crate::world::{Link, Phase, World};

impl World {
    /// Submits a request of any kind and size, most often a small write.
    pub fn submit_any(&mut self, reads_in_ten: u32) -> Checked {
        let kind = match self.rng.u32(..10) {
            _ if self.rng.u32(..10) < reads_in_ten => RequestKind::Read,
            0 => RequestKind::Unmap,
            1 => RequestKind::WriteZeroes,
            _ => RequestKind::Write,
        };
        let layout = self.scene.layout();
        let (span, stripe) = (self.span(), layout.strip * u64::from(layout.data_columns));
        // Half of all requests crowd into the first stripes, so that they meet.
        let first = self
            .rng
            .u64(..if self.scene.tick.is_multiple_of(2) { span.min(2 * stripe) } else { span });
        let (first, blocks) = match self.rng.u32(..16) {
            0..6 => (first, 1),
            6..12 => (first, self.rng.u64(1..=stripe + 1)),
            12..15 => (first / stripe * stripe, stripe),
            _ => (first, self.rng.u64(1..=3 * stripe)),
        };
        self.submit(kind, first, blocks.min(span - first).min(600)).map(drop)
    }

    /// Takes up to that many steps, and fewer if the engine goes idle.
    pub fn run_steps(&mut self, steps: u32) -> Checked {
        for _ in 0..steps {
            if !self.step()? {
                break;
            }
        }
        Ok(())
    }

    /// Submits some requests a little apart, and leaves them in flight.
    pub fn traffic(&mut self, requests: u32) -> Checked {
        for _ in 0..requests {
            self.submit_any(1)?;
            let steps = self.rng.u32(..40);
            self.run_steps(steps)?;
        }
        Ok(())
    }

    /// Writes every block.
    pub fn fill(&mut self) -> Checked {
        for first in (0..self.span()).step_by(64) {
            let written = self.request(RequestKind::Write, first, 64.min(self.span() - first))?;
            require!(written.is_ok(), Loss, "filling the array: {written:?}");
        }
        Ok(())
    }

    /// A drive that the array counts on, and that random faults may take.
    pub fn expendable_drive(&mut self) -> Option<usize> {
        let drives = self.scene.trusted().filter(|&drive| self.affords(&[Harm::Drive(drive)]));
        self.rng.choice(drives.collect::<Vec<_>>())
    }

    /// Spoils one block at rest, in a place of that kind, if the budget allows.
    pub fn spoil(&mut self, region: Region) {
        let Some(drive) = self.rng.choice(self.scene.trusted().collect::<Vec<_>>()) else { return };
        let Some(block) = self.rng.choice(self.blocks_in(drive, region)) else { return };
        if self.affords(&[Harm::Block(drive, block)]) {
            self.mark_crash_point();
            match self.rng.u32(..4) {
                0 => self.make_unreadable(drive, block),
                1 => self.misdirect_reads(drive, block),
                _ => self.rot(drive, block),
            }
        }
    }

    /// Plugs in a drive as large as any so far.
    pub fn fresh_drive(&mut self) -> usize {
        let blocks = self.scene.drives.iter().map(|drive| drive.disk.blocks).max();
        self.scene.new_drive(blocks.expect("there are drives"))
    }

    /// Gives the array a drive: as a member that returns if it will have that, else afresh.
    pub fn bring_back(&mut self, drive: usize) -> Checked {
        if self.offer(drive)?.is_err() {
            let out = |state| {
                matches!(state, MemberState::Missing | MemberState::Failed | MemberState::Stale)
            };
            let vacancy = self.status().base_bdevs_list.iter().any(|member| out(member.state));
            let copies = self.scene.layout().is_mirror() && !vacancy;
            let _refused =
                self.add(drive, if copies { Role::Replica } else { Role::Auto }, true)?;
        }
        Ok(())
    }

    /// Starts read-only, reads everything, and stops. That decides nothing about blocks in flight.
    pub fn peek(&mut self) -> Checked {
        let before = self.scene.clone();
        let options = Options { read_only: true, ..self.scene.config.options.clone() };
        let how: Assembly = self.careful_assembly();
        let outcome = self.assemble(&how, &options)?;
        if self.judge_start(outcome)? {
            self.verify()?;
            self.stop()?;
            count(Count::ReadOnlyStarts);
        }
        self.scene = before;
        Ok(())
    }

    /// With no more faults, the array must come back to full health: every member in, every
    /// flaw on a live block scrubbed away, and the members exactly right. Leaves it stopped.
    pub fn heal(&mut self) -> Checked {
        trace!("== heal");
        let hazards = std::mem::replace(&mut self.hazards, crate::Hazards::NONE);
        self.drain()?;
        // A member that was harmed unnoticed is sorted out by a restart.
        if self.scene.drives.iter().any(|drive| drive.doubted)
            || self.phase() != Some(Phase::Serving)
        {
            self.stop()?;
            require!(self.start()?, Availability, "it does not start again");
        }
        self.await_rebuild()?;
        for _ in 0..=self.scene.config.members {
            if self.scene.trusted().count() >= self.scene.config.members {
                break;
            }
            let idle = (0..self.scene.drives.len()).filter(|&drive| !self.is_attached(drive));
            let idle = self.rng.choice(idle.collect::<Vec<_>>()).filter(|_| self.rng.u32(..4) != 0);
            let room = self.scene.drives.iter().map(|drive| drive.disk.blocks).max();
            let idle = idle.filter(|&drive| Some(self.scene.drives[drive].disk.blocks) == room);
            let drive = idle.unwrap_or_else(|| self.fresh_drive());
            if self.scene.drives[drive].link != Link::Up {
                self.replug(drive);
            }
            self.bring_back(drive)?;
            self.await_rebuild()?;
        }
        let whole = self.scene.trusted().count() >= self.scene.config.members;
        require!(whole, Availability, "it never gets whole again: {:?}", self.status());
        let doubtful = self
            .scene
            .oracle
            .touched()
            .filter(|&block| self.scene.oracle.may_fail(block, self.scene.tick));
        for block in doubtful.collect::<Vec<_>>() {
            let written = self.request(RequestKind::Write, block, 1)?;
            written.map_err(|error| violation!(Loss, "rewriting block {block}: {error:?}"))?;
        }
        // A scrub that was under way has passed over blocks that went bad since.
        if self.status().scrub.state != csraid_engine::ScrubState::Idle {
            self.scrub()?;
        }
        self.scrub()?;
        self.verify()?;
        self.stop()?;
        self.scene.check_members(true)?;
        self.scene
            .drives
            .iter_mut()
            .filter(|drive| drive.trusted.is_some())
            .for_each(|drive| drive.disk.forget_flaws());
        self.hazards = hazards;
        Ok(())
    }
}
