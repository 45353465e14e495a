//! Comparing each member with its peers, and marking the slow ones in the member table.
//!
//! A member's peers are the others that are in sync, and the measure is their median. So nobody is
//! blamed if most are slow, and a member that is being rebuilt is neither judged nor a measure.

use std::rc::Rc;

use arrayvec::ArrayVec;
use uuid::Uuid;

use super::case::{Case, Finding};
use super::probes::{Probes, Timing};
use crate::array::{Access, Array, OrFailed, PerDevice, Phase, Slowness};
use crate::control::parts::Parts;
use crate::format::superblock::DiskState;
use crate::runtime::Task;
use crate::units::Slot;
use crate::{DeviceId, MAX_MEMBERS, Micros, OnSlowMember, Severity};

/// Waits are gathered for this long, from the first, and then compared.
const WINDOW: Micros = 50_000;
/// A member is accused if its commands were found late this often, which is 32 ms of waiting, and
/// this many times as often as its peers'. Each window keeps three quarters of the count before.
const LEAST_LATENESS: u64 = 64;
const LATENESS_FACTOR: u64 = 4;
/// A probe is late if it takes this many times as long as the peers', and `MARGIN` more.
const FACTOR: u64 = 8;
/// A slow member must do better than that to recover: the first of these will do only if it has got
/// faster itself, since its peers get slower with the load that it no longer holds back.
const RECOVERY_FACTORS: (u64, u64) = (4, 2);
const MARGIN: Micros = 1000;
/// A member is overloaded if it is sent twice as much as its peers, and this many commands more.
const LOAD_MARGIN: u64 = 16;
/// The time between probes, during a trial and after it. They take a tenth of the members' time at
/// most, up to the longest period.
const TRIAL_PERIOD: Micros = 100_000;
const SLOW_PERIOD: Micros = 500_000;
const LONGEST_PERIOD: Micros = 2_000_000;

/// What is known of the member in one slot.
#[derive(Clone, Copy, Default)]
struct File {
    member: Uuid,
    /// `None` unless it is in sync or set aside.
    device: Option<DeviceId>,
    in_sync: bool,
    /// The member's `changed`, when it was last looked at.
    joined: u64,
    marked: Slowness,
    /// The rest are by access.
    lateness: [u64; 2],
    cases: [Case; 2],
    /// What its last probe took, and its peers'.
    times: [(Micros, Micros); 2],
    /// What its last probe took before it was found to be slow.
    slow_time: [Micros; 2],
}

struct Monitor<'a> {
    array: &'a Array,
    probes: &'a Probes,
    /// By slot.
    files: Vec<File>,
}

pub async fn run(task: Task, control: Rc<Parts>, probes: Rc<Probes>) -> OrFailed {
    let array = &*control.array;
    let files = vec![File::default(); array.layout.width];
    let mut monitor = Monitor { array, probes: &probes, files };
    let (mut window_ends, mut next_round) = (None, None);
    task.until(|| array.phase() >= Phase::Serving).await?;
    // A start sends the members unequal work, and no host waited for it.
    array.lateness.take_late();
    loop {
        let has_come = |time: Option<Micros>| time.is_some_and(|time| task.has_come(time));
        let has_news = || window_ends.is_none() && control.has_lateness.get();
        task.until(|| has_news() || has_come(window_ends) || has_come(next_round)).await?;
        let now = task.now();
        monitor.follow_membership(now);
        if has_come(window_ends) {
            monitor.accuse(array.lateness.take_late(), now);
            control.has_lateness.set(false);
            window_ends = None;
        } else if control.has_lateness.get() {
            window_ends.get_or_insert(now + WINDOW);
        }
        if has_come(next_round) {
            monitor.weigh_probes(now);
            next_round = None;
        }
        monitor.mark_members();
        next_round = next_round.or_else(|| monitor.begin_round().map(|period| now + period));
    }
}

impl Monitor<'_> {
    fn follow_membership(&mut self, now: Micros) {
        let is_watched = self.array.tuning().on_slow_member != OnSlowMember::Ignore;
        let table = self.array.members.table();
        for (slot, file) in (0..).map(Slot).zip(&mut self.files) {
            let mut members = table.members.iter().filter(|it| it.record.slot == Some(slot));
            let member = members.find(|it| it.is(DiskState::InSync) || it.aside.is_some());
            if let Some(member) = member.filter(|it| it.record.uuid != file.member) {
                *file = File { member: member.record.uuid, ..File::default() };
            }
            file.device = member.and_then(|it| it.device.or(it.aside));
            file.in_sync = member.is_some_and(|it| it.aside.is_none());
            file.marked = member.map(|it| it.slowness).unwrap_or_default();
            // It may have left and caught up again between two looks.
            let joined = member.map_or(file.joined, |it| it.changed);
            let has_returned = std::mem::replace(&mut file.joined, joined) != joined;
            if file.device.is_none() || has_returned || !is_watched {
                file.cases.iter_mut().for_each(|case| case.close(now));
                file.lateness = [0; 2];
            }
        }
    }

    /// The median over the peers of the member in `slot`, or the higher of the middle two.
    fn of_peers(&self, slot: usize, value: impl Fn(usize) -> Option<u64>) -> Option<u64> {
        let peers = (0..self.files.len()).filter(|&it| it != slot && self.files[it].in_sync);
        let mut values: ArrayVec<u64, MAX_MEMBERS> = peers.filter_map(value).collect();
        values.sort_unstable();
        values.get(values.len() / 2).copied()
    }

    fn count_of(&self, slot: usize, counts: &PerDevice) -> u64 {
        self.files[slot].device.map_or(0, |device| counts[usize::from(device.0)].into())
    }

    /// `late` is by access.
    fn accuse(&mut self, late: [PerDevice; 2], now: Micros) {
        if self.array.tuning().on_slow_member == OnSlowMember::Ignore {
            return;
        }
        for (access, late) in late.iter().enumerate() {
            for slot in 0..self.files.len() {
                let more = self.count_of(slot, late);
                let lateness = &mut self.files[slot].lateness[access];
                *lateness = *lateness * 3 / 4 + more;
            }
            for slot in 0..self.files.len() {
                let peers = self.of_peers(slot, |it| Some(self.files[it].lateness[access]));
                let file = &mut self.files[slot];
                let limit = peers.map(|peers| LEAST_LATENESS.max(LATENESS_FACTOR * peers));
                if limit.is_some_and(|limit| file.lateness[access] >= limit) {
                    file.cases[access].accuse(now);
                }
            }
        }
    }

    fn weigh_probes(&mut self, now: Micros) {
        let load = self.array.lateness.take_load();
        for access in Access::BOTH {
            let timing = |(slot, file): (Slot, &File)| {
                file.device.map(|it| self.probes.take(slot, it, access)).unwrap_or_default()
            };
            let timings: ArrayVec<Timing, MAX_MEMBERS> =
                (0..).map(Slot).zip(&self.files).map(timing).collect();
            // A probe that is still out takes at least as long as it has so far.
            let waited = |slot: usize| timings[slot].began.map(|began| now.saturating_sub(began));
            for (slot, timing) in timings.iter().enumerate() {
                let Some(peers_load) = self.of_peers(slot, |it| Some(self.count_of(it, &load)))
                else {
                    // It has no peers left.
                    self.files[slot].cases[access as usize].close(now);
                    continue;
                };
                let Some(peers) = self.of_peers(slot, |it| timings[it].took.max(waited(it))) else {
                    continue;
                };
                let is_overloaded = self.count_of(slot, &load) > 2 * peers_load + LOAD_MARGIN;
                let File { cases, times, slow_time, .. } = &mut self.files[slot];
                let case = &mut cases[access as usize];
                let (slow_time, (most, least)) =
                    (&mut slow_time[access as usize], RECOVERY_FACTORS);
                let limit = MARGIN
                    + match case.is_slow() {
                        true => (*slow_time / 2).clamp(least * peers, most * peers),
                        false => FACTOR * peers,
                    };
                let (time, finding) = match (timing.took.filter(|_| timing.is_new), waited(slot)) {
                    (Some(took), _) if took < limit => (took, Finding::Timely),
                    (Some(took), _) => (took, Finding::Late),
                    (None, Some(waited)) if waited >= limit => (waited, Finding::Overdue(waited)),
                    (None, _) => continue,
                };
                let is_excused = is_overloaded && finding != Finding::Timely;
                times[access as usize] = (time, peers);
                if !case.is_slow() {
                    *slow_time = time;
                }
                case.weigh(if is_excused { Finding::Overloaded } else { finding }, now);
            }
        }
    }

    /// Probes the members if any case is open. Returns the time until that is to be weighed.
    fn begin_round(&mut self) -> Option<Micros> {
        let (array, mut period) = (self.array, None);
        for access in Access::BOTH {
            let cases = self.files.iter().map(|file| (file, &file.cases[access as usize]));
            let wanted = cases.filter(|(_, case)| case.is_open()).map(|(file, case)| {
                let least = if case.is_slow() { SLOW_PERIOD } else { TRIAL_PERIOD };
                (10 * file.times[access as usize].1).clamp(least, LONGEST_PERIOD)
            });
            let Some(wanted) = wanted.min() else {
                self.probes.forget(access);
                continue;
            };
            period = Some(wanted.min(period.unwrap_or(Micros::MAX)));
            if access == Access::Read || array.is_writable() {
                self.probes.begin_round(access, array.lateness.late_read_at());
            }
        }
        array.lateness.set_wants_load(period.is_some());
        period
    }

    fn mark_members(&self) {
        for file in &self.files {
            let (Some(device), [reads, writes]) = (file.device, &file.cases) else { continue };
            let slowness = Slowness {
                reads_avoid: reads.is_suspect_or_slow(),
                at_reads: reads.is_slow(),
                at_writes: writes.is_slow(),
                lasting: reads.is_lasting() || writes.is_lasting(),
            };
            if slowness != file.marked {
                self.array.members.set_slowness(device, slowness);
                self.log_change(file, device, slowness);
            }
        }
    }

    fn log_change(&self, file: &File, device: DeviceId, now: Slowness) {
        let (Self { array, .. }, was) = (self, file.marked);
        let changes =
            [(now.at_reads && !was.at_reads, "reads"), (now.at_writes && !was.at_writes, "writes")];
        for ((_, what), (own, peers)) in changes.iter().zip(file.times).filter(|(it, _)| it.0) {
            let [own, peers] = [own, peers].map(|time| time as f64 / 1000.0);
            let message = format!(
                "member {} is slow: its {what} take {own:.2} ms, and its peers' {peers:.2} ms; \
                 check it, or replace it",
                array.members.name_of(device)
            );
            array.events.log(Severity::Warning, message);
        }
        if was.is_slow() && !now.is_slow() {
            let message = format!("member {} is no longer slow", array.members.name_of(device));
            array.events.log(Severity::Notice, message);
        }
    }
}
