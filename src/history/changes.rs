//! The events between two statuses of an array.

use csraid_engine::{ArrayState, MemberState, MemberStatus, ScrubState, Status};

use super::Event;
use super::Gravity::{self, Critical, Info, Warning};

/// An array as it was last seen.
#[derive(Default)]
pub struct Known {
    state: Option<(String, ArrayState)>,
    /// When it was last running. Only then does a status say all that it seems to.
    running: Option<Status>,
}

struct Changes<'a> {
    now: &'a Status,
    events: Vec<Event>,
}

impl Known {
    /// `time` is the Unix time.
    pub fn update(&mut self, now: Status, time: u64) -> Vec<Event> {
        let mut changes = Changes { now: &now, events: Vec::new() };
        let is_running = !matches!(now.state, ArrayState::Assembling | ArrayState::Failed);
        // One that does not run may only have been seen by a stale member at first.
        if let Some((old, _)) = self.state.as_ref().filter(|it| is_running && it.0 != now.name) {
            changes.say("array_renamed", Info, &format!("is the new name of {old}"));
        }
        if is_running {
            let before = self.running.as_ref();
            let has_begun_reshape =
                now.reshape.is_some() && before.is_some_and(|it| it.reshape.is_none());
            changes.of_members(before.map(|it| &*it.base_bdevs_list), has_begun_reshape);
            changes.of_migrations(before);
            changes.of_data(before);
            before.into_iter().for_each(|before| changes.of_scrub(before, time));
        }
        if self.state.replace((now.name.clone(), now.state)).is_none_or(|it| it.1 != now.state) {
            changes.of_state();
        }
        let events = changes.events;
        if is_running {
            self.running = Some(Status { lost_ranges: Vec::new(), ..now });
        }
        events
    }

    /// The array is no longer listed.
    pub fn end(self) -> Option<Event> {
        let (name, _) = self.state?;
        Some(Event::new(&name, "array_stopped", Info, format!("{name} is stopped")))
    }
}

fn because(reason: Option<&String>) -> String {
    reason.map(|reason| format!(": {reason}")).unwrap_or_default()
}

impl Changes<'_> {
    /// `what` follows the array's name.
    fn say(&mut self, kind: &str, severity: Gravity, what: &str) {
        let name = &self.now.name;
        self.events.push(Event::new(name, kind, severity, format!("{name} {what}")));
    }

    fn say_of(&mut self, member: &MemberStatus, kind: &str, severity: Gravity, what: &str) {
        let (array, name) = (&self.now.name, &member.name);
        let event = Event::new(array, kind, severity, format!("{name} in {array} {what}"));
        self.events.push(Event { member: Some(name.clone()), ..event });
    }

    fn of_state(&mut self) {
        let (kind, severity, what) = match self.now.state {
            ArrayState::Online => ("array_online", Info, "is online"),
            ArrayState::Degraded => ("array_degraded", Warning, "is degraded"),
            ArrayState::Rebuilding => ("array_rebuilding", Warning, "is rebuilding"),
            ArrayState::Assembling => ("array_assembling", Critical, "is not running"),
            ArrayState::Failed => ("array_failed", Critical, "has failed"),
        };
        self.say(kind, severity, &format!("{what}{}", because(self.now.reason.as_ref())));
    }

    /// With no `before`, only what is amiss is news.
    fn of_members(&mut self, before: Option<&[MemberStatus]>, has_begun_reshape: bool) {
        use MemberState::{Missing, Online, Rebuilding, Spare};

        let same = |a: &MemberStatus, b: &MemberStatus| (a.uuid, &a.name) == (b.uuid, &b.name);
        let members = &self.now.base_bdevs_list;
        for member in members {
            let old = before.into_iter().flatten().find(|old| same(old, member));
            let why = because(member.reason.as_ref());
            match (old.map(|old| old.state), member.state) {
                (old, new) if old == Some(new) => {}
                (_, Online | Spare) if before.is_none() => {}
                (Some(Spare) | None, Online) if has_begun_reshape => {
                    self.say_of(member, "member_added", Info, "is a member");
                }
                (Some(Rebuilding | Spare) | None, Online) => {
                    self.say_of(member, "rebuild_finished", Info, "is rebuilt");
                }
                (_, Online) => self.say_of(member, "member_online", Info, "is online again"),
                (_, Spare) => self.say_of(member, "spare_added", Info, "is a spare"),
                (_, Rebuilding) => self.say_of(member, "rebuild_started", Info, "is being rebuilt"),
                (_, Missing) => self.say_of(member, "member_missing", Warning, "is missing"),
                _ => self.say_of(member, "member_failed", Warning, &format!("is not in use{why}")),
            }
            match (old.is_some_and(|old| old.slow), member.slow) {
                (false, true) => {
                    self.say_of(member, "member_slow", Warning, "is far slower than its peers");
                }
                (true, false) if matches!(member.state, Online | Rebuilding) => {
                    self.say_of(member, "member_recovered", Info, "is no longer slow");
                }
                _ => {}
            }
        }
        for old in before.into_iter().flatten() {
            // A new device may have taken its name, as a file that is made again does.
            if !members.iter().any(|member| member.name == old.name) {
                self.say_of(old, "member_removed", Info, "is no longer a member");
            }
        }
    }

    /// One that is under way when the array is first seen counts as started then.
    fn of_migrations(&mut self, before: Option<&Status>) {
        match (before.and_then(|it| it.reshape.as_ref()), &self.now.reshape) {
            (None, Some(it)) => {
                self.say("reshape_started", Info, &format!("is being reshaped from {}", it.from));
            }
            (Some(_), None) => self.say("reshape_finished", Info, "has its new layout"),
            _ => {}
        }
        match (before.and_then(|it| it.import.as_ref()), &self.now.import) {
            (None, Some(it)) => {
                self.say("import_started", Info, &format!("is importing {}", it.from))
            }
            (Some(it), None) => {
                self.say("import_finished", Info, &format!("no longer needs {}", it.from));
            }
            _ => {}
        }
    }

    fn of_data(&mut self, before: Option<&Status>) {
        let now = self.now;
        if now.lost_blocks > before.map_or(0, |it| it.lost_blocks) {
            let what =
                format!("has lost blocks, {} in all; `csraid status` lists them", now.lost_blocks);
            self.say("data_lost", Critical, &what);
        }
        match (before.is_some_and(|it| it.out_of_space), now.out_of_space) {
            (false, true) => self.say("out_of_space", Critical, "has a member with no space left"),
            (true, false) => self.say("space_regained", Info, "has space again"),
            _ => {}
        }
        if now.read_only && before.is_some_and(|it| !it.read_only) {
            self.say(
                "read_only",
                Critical,
                &format!("is read-only{}", because(now.reason.as_ref())),
            );
        }
    }

    fn of_scrub(&mut self, before: &Status, time: u64) {
        let (before, now) = (&before.scrub, &self.now.scrub);
        let has_ended = before.state != ScrubState::Idle && now.state == ScrubState::Idle;
        // One that is cancelled leaves the old report. Two in one second may leave equal ones.
        let Some(report) =
            now.last.filter(|it| has_ended && (now.last != before.last || it.finished_at >= time))
        else {
            return;
        };
        let severity = match (report.unrecoverable_blocks, report.repaired_blocks) {
            (1.., _) => Critical,
            (0, 1..) => Warning,
            (0, 0) => Info,
        };
        let what = format!(
            "is scrubbed: {} blocks checked, {} repaired, {} past repair",
            report.checked_blocks, report.repaired_blocks, report.unrecoverable_blocks
        );
        self.say("scrub_finished", severity, &what);
    }
}
