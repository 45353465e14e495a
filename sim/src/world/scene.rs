//! Everything that outlasts a crash: the drives, the oracle, and the truth about faults.
//! A clone of a scene is a crash point.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use csraid_engine::{
    BLOCK_SIZE, Candidate, Contents, DeviceId, MemberState, Micros, ScrubState, Status, Uuid,
    identify, probe_ranges,
};
use fastrand::Rng;

use super::Circumstances;
use crate::Config;
use crate::check::exceptions::Grounds;
use crate::check::layout::{Layout, Region, superblock_places};
use crate::check::oracle::{Oracle, Tick};
use crate::media::{Background, Disk, Flaw, Shared};
use crate::report::{Checked, require, trace};

/// How a drive answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    Up,
    /// Removed, and without power.
    Gone,
    /// Fails every command, and nobody says that it was removed.
    Dead,
    /// Answers nothing.
    Hung,
}

#[derive(Clone)]
pub struct Drive {
    pub name: Rc<str>,
    pub disk: Disk,
    pub link: Link,
    /// The slot in which the engine last showed it online, unless it has been harmed since.
    /// The engine is held to that claim: these drives are what the budget counts on.
    pub trusted: Option<u32>,
    /// The slot in which it was last trusted, and when the engine could first know that was over.
    /// Until then that is `Tick::MAX`.
    pub slot: Option<u32>,
    pub distrusted_at: Tick,
    /// It has been harmed and the engine has not reacted, so "online" means nothing yet.
    pub(crate) doubted: bool,
    /// It has had a fault of any kind, so its error counters may be above zero.
    pub(crate) blamed: bool,
    /// The engine has been given it since the creation, so it may count towards a majority.
    pub(crate) enlisted: bool,
    /// The drive that this one is being built beside.
    pub(crate) replaces: Option<usize>,
    /// Shared between clones, since most crash states of a history have the same superblocks.
    identified: Rc<RefCell<Option<Identified>>>,
}

/// A member's size and superblocks, and what the engine made of them.
struct Identified(u64, [Shared; 4], Contents);

#[derive(Clone)]
pub struct Scene {
    pub config: Rc<Config>,
    pub drives: Vec<Drive>,
    pub oracle: Oracle,
    pub(crate) grounds: BTreeMap<u64, Grounds>,
    /// Known once the creation has been acknowledged.
    pub(crate) array: Option<(Uuid, Rc<Layout>)>,
    /// The size that hosts were last told.
    pub blocks: u64,
    pub(crate) tick: Tick,
    pub now: Micros,
    /// Metadata has been damaged past the budget: from here on only promise 1 holds.
    pub wrecked: bool,
    pub(crate) doing: Circumstances,
}

impl Drive {
    /// Reads what the engine wants to see of the drive, and has the engine say what it is.
    fn identify(&self) -> Contents {
        let disk = &self.disk;
        let labels = superblock_places(disk).map(|at| disk.get(at));
        let plain = labels.iter().all(|label| label.flaw.is_none());
        let labels = labels.map(|label| label.data);
        if let Some(Identified(blocks, seen, contents)) = &*self.identified.borrow()
            && plain
            && *blocks == disk.blocks
            && seen.iter().zip(&labels).all(|(a, b)| Rc::ptr_eq(a, b))
        {
            return contents.clone();
        }
        let read = |(offset, length): (u64, usize)| {
            let mut bytes = Vec::with_capacity(length);
            for block in (offset / BLOCK_SIZE as u64..).take(length.div_ceil(BLOCK_SIZE)) {
                let stored = disk.get(block);
                let data = match stored.flaw {
                    Some(Flaw::Unreadable) => return None,
                    Some(Flaw::Misread(other)) => disk.get(other).data,
                    _ => stored.data,
                };
                bytes.extend_from_slice(&data.bytes);
            }
            Some(bytes)
        };
        // Only foreign formats lie in the long range, so a member is spared that read.
        let ranges = probe_ranges(disk.bytes());
        let short = |&range: &(u64, usize)| if range.1 > BLOCK_SIZE { None } else { read(range) };
        let contents = identify(disk.bytes(), &ranges.iter().map(short).collect::<Vec<_>>());
        if !matches!(contents, Contents::Member(_)) {
            return identify(disk.bytes(), &ranges.into_iter().map(read).collect::<Vec<_>>());
        }
        self.identified.replace(plain.then(|| Identified(disk.blocks, labels, contents.clone())));
        contents
    }
}

impl Scene {
    pub(crate) fn new(config: Config) -> Self {
        let mut scene = Self {
            config: Rc::new(config),
            drives: Vec::new(),
            oracle: Oracle::default(),
            grounds: BTreeMap::new(),
            array: None,
            blocks: 0,
            tick: 0,
            now: 1_800_000_000_000_000,
            wrecked: false,
            doing: Circumstances::default(),
        };
        for _ in 0..scene.config.members {
            scene.new_drive(scene.config.member_blocks(scene.config.rows));
        }
        scene
    }

    pub(crate) fn next_tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    pub fn uuid(&self) -> Uuid {
        self.array.as_ref().expect("the array has been created").0
    }

    pub fn layout(&self) -> &Rc<Layout> {
        &self.array.as_ref().expect("the array has been created").1
    }

    pub fn region(&self, drive: usize, block: u64) -> Region {
        let Drive { slot, disk, .. } = &self.drives[drive];
        self.layout().region(slot.unwrap_or(0), block, disk.blocks)
    }

    /// Plugs in a drive that no array has used, and returns its number.
    pub fn new_drive(&mut self, blocks: u64) -> usize {
        let number = self.drives.len();
        let background = if self.config.used_drives {
            Background::Junk(number as u64)
        } else {
            Background::Zeros
        };
        self.drives.push(Drive {
            name: format!("d{number}").into(),
            disk: Disk::new(blocks, self.config.sector, background),
            link: Link::Up,
            trusted: None,
            slot: None,
            distrusted_at: 0,
            doubted: false,
            blamed: false,
            enlisted: false,
            replaces: None,
            identified: Rc::default(),
        });
        number
    }

    /// The drives that answer.
    pub fn plugged(&self) -> impl Iterator<Item = usize> {
        (0..self.drives.len()).filter(|&drive| self.drives[drive].link == Link::Up)
    }

    pub fn trusted(&self) -> impl Iterator<Item = usize> {
        (0..self.drives.len()).filter(|&drive| self.drives[drive].trusted.is_some())
    }

    pub fn candidate(&self, drive: usize, id: DeviceId) -> Candidate {
        let drive = &self.drives[drive];
        Candidate {
            id,
            name: drive.name.to_string(),
            bytes: drive.disk.bytes(),
            contents: drive.identify(),
        }
    }

    /// Stops counting on a drive, because it has been harmed or told to leave.
    pub fn distrust(&mut self, drive: usize) {
        // The engine may be in the act of switching to a replacement, so its slot is in doubt too.
        for drive in [Some(drive), self.drives[drive].replaces].into_iter().flatten() {
            let drive = &mut self.drives[drive];
            if drive.trusted.take().is_some() {
                drive.distrusted_at = Tick::MAX;
            }
            (drive.doubted, drive.blamed) = (true, true);
        }
        self.reassess();
    }

    /// Takes a drive away while the array is not running.
    pub fn lose(&mut self, drive: usize) {
        trace!("== d{drive} is lost");
        self.drives[drive].link = Link::Gone;
        self.distrust(drive);
    }

    /// The engine has ended. What its commands left in the caches waits for the next flush.
    pub(crate) fn end_process(&mut self) {
        let now = self.next_tick();
        self.oracle.interrupt(now);
        for drive in &mut self.drives {
            drive.disk.abandon_commands(now);
            // Such a drive finishes what it has begun, or forgets it, and keeps nothing volatile.
            if self.config.options.power_loss_protected {
                drive.disk.cut_at_random(&mut Rng::with_seed(now));
            }
        }
    }

    /// Cuts the power of every drive.
    pub fn cut_at_random(&mut self, rng: &mut Rng) {
        self.drives.iter_mut().for_each(|drive| drive.disk.cut_at_random(rng));
    }

    /// Believes what the status says of members, as far as it may be believed.
    pub(crate) fn observe(&mut self, status: &Status, lenient: bool) -> Checked {
        self.doing = Circumstances {
            rebuilding: status.rebuild.is_some(),
            scrubbing: status.scrub.state == ScrubState::Running,
        };
        for number in 0..self.drives.len() {
            let leaving = self.drives.iter().any(|other| other.replaces == Some(number));
            let drive = &mut self.drives[number];
            let member = status.base_bdevs_list.iter().find(|member| *member.name == *drive.name);
            if let Some(member) = member {
                let errors = member.counts != Default::default();
                require!(
                    !errors || drive.blamed || lenient,
                    Report,
                    "d{number} never had a fault, yet it is blamed: {:?}",
                    member.counts
                );
            }
            match member.filter(|member| member.state == MemberState::Online) {
                Some(_) if drive.doubted || drive.link != Link::Up => {}
                Some(member) => {
                    (drive.trusted, drive.slot) = (member.slot, member.slot);
                    drive.distrusted_at = drive.distrusted_at.min(self.tick);
                }
                None => {
                    require!(
                        drive.trusted.is_none() || leaving || lenient || drive.is_shaky(),
                        Availability,
                        "d{number} is sound, yet the status shows {member:?}"
                    );
                    if drive.trusted.take().is_some() || drive.distrusted_at == Tick::MAX {
                        drive.distrusted_at = self.tick;
                    }
                    // A member that is being built may yet be shown online before the harm is seen.
                    drive.doubted &= member.is_some_and(|member| {
                        matches!(member.state, MemberState::Rebuilding | MemberState::Spare)
                    });
                }
            }
        }
        for number in 0..self.drives.len() {
            let listed = |drive: usize| {
                let name = &*self.drives[drive].name;
                let mut members = status.base_bdevs_list.iter();
                members.any(|member| member.name == name && member.state == MemberState::Online)
            };
            if self.drives[number].replaces.is_some_and(|old| listed(number) && !listed(old)) {
                self.drives[number].replaces = None;
            }
        }
        Ok(())
    }
}
