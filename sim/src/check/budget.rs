//! The fault budget, worked out from what the simulator did to the drives, never from what the
//! engine noticed.
//!
//! With N data columns and m more members:
//! - A row is within budget while N of its blocks are unflawed and on trusted members. A flawed
//!   journal payload counts against its member in every row, since it may belong to any.
//! - A kind of metadata is within budget while it is harmed on no more than m members, and in one
//!   more block if another copy of that block remains.
//!
//! In a reshape, blocks have no fixed places. A member with any flaw then counts as lost, and both
//! layouts must be able to do without those.
//!
//! Past a row's budget, its bad blocks alone may fail. Past the budget of checksum, index or log
//! blocks, anything may. Past that of records, roots or superblocks the newest state could vanish
//! without trace, which no promise covers, so the random injector never goes there.

use std::collections::BTreeSet;

use crate::check::layout::{Layout, Region};
use crate::world::{Drive, Scene};

/// A fault that is being considered.
#[derive(Clone, Copy, Debug)]
pub enum Harm {
    Block(usize, u64),
    Drive(usize),
}

/// How bad things are, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DamageLevel {
    /// Every promise holds in full.
    Within,
    /// Some rows have more bad blocks than parity covers.
    RowsPast,
    /// Too few members are left, for now.
    Outage,
    /// Checksum, index or log blocks may have no good copy.
    MetadataPast,
    /// The newest records, roots or superblocks could vanish unnoticed.
    Unpromised,
}

#[deprecated = "renamed to `DamageLevel`"]
pub type Standing = DamageLevel;

/// One bit for each slot.
pub(crate) type Slots = u64;

#[derive(Default)]
pub(crate) struct Damage {
    /// The slots that have a trusted member.
    pub sound: Slots,
    /// Those whose member may pass for stale or blank at the next start.
    may_look_stale: Slots,
    /// Those, and the ones with a payload in doubt.
    unreliable: Slots,
    /// The flawed blocks of trusted members, by their place on the member.
    flaws: Vec<(Region, u64, u32)>,
}

impl Damage {
    /// The slots whose block in that row can be counted on.
    pub fn good(&self, row: u64) -> Slots {
        let flawed = self.flaws.iter().filter(|flaw| flaw.0 == Region::Data && flaw.1 == row);
        flawed.fold(self.sound & !self.unreliable, |good, flaw| good & !(1 << flaw.2))
    }

    fn metadata_holds(&self, region: Region, layout: &Layout) -> bool {
        let needed = layout.data_columns;
        let (mut once, mut twice) = (self.may_look_stale, self.may_look_stale);
        for &(_, _, slot) in self.flaws.iter().filter(|flaw| flaw.0 == region) {
            twice |= once & 1 << slot;
            once |= 1 << slot;
        }
        // An outage ends with as few as N members, and any of them.
        let spare = self.sound.count_ones().saturating_sub(needed);
        let doubled = match region {
            Region::Superblock | Region::Reservations | Region::Root => true,
            Region::Ring => false,
            _ => layout.is_mirror(),
        };
        let unharmed = doubled || spare + needed > once.count_ones();
        twice.count_ones() <= spare && once.count_ones() <= spare + 1 && unharmed
    }
}

pub(crate) fn damage(scene: &Scene, more: &[Harm]) -> Damage {
    let mut damage = Damage::default();
    let Some((_, layout)) = &scene.array else { return damage };
    for (number, drive) in scene.drives.iter().enumerate() {
        let hit = |harm: &Harm| match *harm {
            Harm::Drive(other) => other == number || scene.drives[other].replaces == Some(number),
            Harm::Block(..) => false,
        };
        // Flaws on a member that is being built count already: it may be trusted any moment.
        let joining = scene.reshaping.iter().flat_map(|it| &it.joining).find(|it| it.0 == number);
        let trusted = drive.trusted.or(joining.filter(|_| !drive.had_fault).map(|it| it.1));
        let slot = trusted.or_else(|| scene.drives[drive.replaces?].trusted);
        let Some(slot) = slot.filter(|_| !more.iter().any(hit)) else { continue };
        damage.sound |= Slots::from(trusted.is_some()) << slot;
        let planned = more.iter().filter_map(|harm| match *harm {
            Harm::Block(other, block) if other == number => Some(block),
            _ => None,
        });
        let mut flawed = drive.disk.flawed().chain(planned);
        if scene.reshaping.is_some() {
            damage.unreliable |= Slots::from(drive.is_tainted || flawed.next().is_some()) << slot;
            continue;
        }
        for block in flawed {
            let flaw = (layout.region(slot, block, drive.disk.blocks), block, slot);
            if damage.flaws.contains(&flaw) {
                continue;
            }
            let another = |other: &(Region, u64, u32)| (other.0, other.2) == (flaw.0, slot);
            let may_look_stale = flaw.0 == Region::Superblock && damage.flaws.iter().any(another);
            damage.may_look_stale |= Slots::from(may_look_stale) << slot;
            damage.unreliable |= Slots::from(may_look_stale || flaw.0 == Region::Payload) << slot;
            damage.flaws.push(flaw);
        }
    }
    damage
}

pub(crate) fn damage_level(scene: &Scene, more: &[Harm]) -> DamageLevel {
    let Some((_, layout)) = &scene.array else { return DamageLevel::Within };
    let (damage, needed) = (damage(scene, more), layout.data_columns);
    if let Some(reshaping) = &scene.reshaping {
        let good = damage.sound & !damage.unreliable;
        let holds =
            reshaping.layouts.iter().all(|it| (good & it.1).count_ones() >= it.0.data_columns);
        return if holds { DamageLevel::Within } else { DamageLevel::Unpromised };
    }
    let holds = |regions: &[Region]| regions.iter().all(|&r| damage.metadata_holds(r, layout));
    let mut rows = damage.flaws.iter().map(|flaw| flaw.1).chain([0]);
    if !holds(&[Region::Superblock, Region::Reservations, Region::Root, Region::Ring]) {
        DamageLevel::Unpromised
    } else if !holds(&[Region::Index, Region::Checksums, Region::Log]) {
        DamageLevel::MetadataPast
    } else if damage.sound.count_ones() < needed {
        DamageLevel::Outage
    } else if rows.any(|row| damage.good(row).count_ones() < needed) {
        DamageLevel::RowsPast
    } else {
        DamageLevel::Within
    }
}

/// Tells the oracle which blocks are now damaged past the budget.
pub(crate) fn reassess(scene: &mut Scene) {
    for drive in scene.drives.iter_mut().filter(|_| scene.reshaping.is_some()) {
        drive.is_tainted |= drive.disk.flawed().next().is_some();
    }
    if scene.array.is_none() || scene.drives.iter().all(|d| d.disk.flawed().next().is_none()) {
        return;
    }
    let level = scene.damage_level(&[]);
    scene.wrecked |= level >= DamageLevel::MetadataPast;
    if level == DamageLevel::Within {
        return;
    }
    let (damage, layout, now) = (damage(scene, &[]), scene.layout().clone(), scene.next_tick());
    // In an outage the members that are out come back, and so do their flaws.
    let flawed: BTreeSet<u64> = scene.drives.iter().flat_map(|drive| drive.disk.flawed()).collect();
    let payloads = scene.drives.iter().any(|Drive { disk, .. }| {
        disk.flawed().any(|block| layout.region(0, block, disk.blocks) == Region::Payload)
    });
    let mut excused = Vec::new();
    for block in scene.oracle.touched() {
        let (slot, row) = layout.place(block);
        if !payloads && damage.unreliable == 0 && !flawed.contains(&row) {
            continue;
        }
        let good = damage.good(row);
        if good.count_ones() < layout.data_columns && good >> slot & 1 == 0 {
            excused.push(block);
        }
    }
    excused.into_iter().for_each(|block| scene.oracle.excuse(block, now));
}
