//! What happened to an array, in plain words, and the command to run next.
//!
//! A command that can destroy data is offered only with what it destroys. `NEW` and `DEVICE`
//! stand for a device that only the operator can name.

use csraid_engine::{
    BLOCK_SIZE, ChecksumMemory, Level, MemberState, MemberStatus, ScrubState, Status,
};

use super::{Snapshot, hit_ratio};
use crate::cli::reshape::migration;
use crate::cli::volume;
use crate::serve::display::{self, count};
use crate::serve::inventory::MemberInfo;
use crate::serve::{MIB, is_active, is_running};

/// Below this hit ratio, more checksum memory is worth asking for.
const LOW_HIT_RATIO: f64 = 0.9;
/// A new array has room for a lane for each of these on a member, up to `MAX_LANES`.
const MEMBER_BYTES_FOR_A_LANE: u64 = 16 * MIB;
const MAX_LANES: u64 = 16;

#[derive(Debug)]
pub struct Advice {
    pub text: String,
    pub command: Option<String>,
}

struct AdviceBuilder<'a> {
    snapshot: &'a Snapshot,
    array: &'a str,
    advice: Vec<Advice>,
}

pub fn for_array(snapshot: &Snapshot, array: &Status) -> Vec<Advice> {
    // A name would stand for the one that runs.
    let uuid = array.uuid.to_string();
    let is_second = snapshot.second_of_a_name.contains(&array.uuid);
    let operand = if is_second { &uuid } else { &array.name };
    let mut builder = AdviceBuilder { snapshot, array: operand, advice: Vec::new() };
    if let Some(reason) = &array.reason {
        builder.say(sentence(reason));
    }
    if is_running(array) {
        builder.losses(array);
        for shortfall in snapshot.shortfalls.iter().filter(|it| it.arrays.contains(&array.name)) {
            builder.say(shortfall.warning());
        }
        let problems = snapshot.offer_of(array).into_iter().flat_map(|it| &it.problems);
        let space = snapshot.volumes_of(array).and_then(volume::warning);
        problems
            .map(|it| format!("Its export has a problem: {it}"))
            .chain(space)
            .for_each(|it| builder.say(it));
        builder.members(array);
        builder.maintenance(array);
        builder.speed(array);
    } else if is_second {
        let binding = snapshot.target.bindings.iter().find(|it| it.uuid == Some(array.uuid));
        let listed = binding.map(|it| &*it.listed).filter(|listed| *listed != array.name);
        let text = "Another array has its name. It can start once it has one of its own:";
        builder.suggest(text, "rename", &[listed.unwrap_or("NEW")], &[]);
    } else if array.owner.is_some() {
        let text = "To take it now, which stops that head and fails its hosts' I/O:";
        builder.suggest(text, "assemble", &[], &["--take-over"]);
    } else {
        builder.not_running(array);
    }
    builder.not_in_yaml(array);
    builder.unattached(&array.base_bdevs_list);
    builder.advice
}

/// For an array in the YAML that the module does not list.
pub fn for_absent_array(snapshot: &Snapshot, array: &str) -> Vec<Advice> {
    let mut builder = AdviceBuilder { snapshot, array, advice: Vec::new() };
    if snapshot.target.members.iter().any(|info| info.array == array && info.attached) {
        builder.suggest(
            "It is stopped, or none of the attached devices holds it. To start it:",
            "assemble",
            &[],
            &[],
        );
    } else {
        builder.say("The target has no member of this array. It starts once enough are back.");
    }
    builder.unattached(&[]);
    builder.advice
}

/// What a version 2 array lacks that a new one on the same members would have. The room for lanes
/// and for the checksum log is laid out at creation, and neither an upgrade nor growth adds any.
pub fn layout_limits(array: &Status) -> Option<String> {
    let bytes = array.num_blocks.saturating_mul(array.block_size.into());
    let member_bytes = bytes / data_members(array).max(1) as u64;
    let if_new = (member_bytes / MEMBER_BYTES_FOR_A_LANE).min(MAX_LANES);
    (array.format_version >= 2 && u64::from(array.max_lanes) < if_new).then(|| {
        format!(
            "It keeps the layout that it had before it was upgraded or grown. So it writes on {} \
             at most, and its checksum log is smaller than a new array's, which makes small writes \
             cost more. A reshape lays it out anew while it serves, if its members have room:",
            count(array.max_lanes.into(), "core")
        )
    })
}

/// For checksum memory that is too small for what hosts read.
fn memory_shortage(memory: &ChecksumMemory) -> Option<String> {
    let ratio = hit_ratio(memory)?;
    // Any memory misses while it fills, once for each block that it holds.
    let has_filled = memory.misses > memory.limit_bytes / BLOCK_SIZE as u64;
    (ratio < LOW_HIT_RATIO && has_filled && memory.limit_bytes < memory.wanted_bytes).then(|| {
        format!(
            "Checksum memory is short: {:.0}% of reads had to load their checksums first. It may \
             take {}, and `checksum_cache_mb: {}` in the target's options would hold them all. \
             Without that option, arrays share a quarter of the memory that the target may use. A \
             change counts from the next start.",
            (1.0 - ratio) * 100.0,
            display::size(memory.limit_bytes),
            memory.wanted_bytes.div_ceil(MIB)
        )
    })
}

fn slots(array: &Status) -> usize {
    let slots = array.base_bdevs_list.iter().filter_map(|member| member.slot);
    slots.max().map_or(0, |last| last as usize + 1)
}

/// How many members it takes to hold the data.
fn data_members(array: &Status) -> usize {
    match array.raid_level {
        Level::Raid5 => slots(array).saturating_sub(1),
        Level::Raid6 => slots(array).saturating_sub(2),
        Level::Raid1 | Level::Single => 1,
    }
}

/// Adds a full stop, and a capital if the first word is a known one and so not a member's name.
fn sentence(text: &str) -> String {
    let ends_in_command = text.lines().last().is_some_and(|line| line.starts_with(' '));
    let stop = if ends_in_command || text.ends_with(['.', '?']) { "" } else { "." };
    match text.split_once(' ') {
        Some((first @ ("the" | "it" | "a" | "an" | "only" | "no" | "cannot" | "there"), rest)) => {
            format!("{}{} {rest}{stop}", first[..1].to_uppercase(), &first[1..])
        }
        _ => format!("{text}{stop}"),
    }
}

impl AdviceBuilder<'_> {
    fn say(&mut self, text: impl Into<String>) {
        self.advice.push(Advice { text: text.into(), command: None });
    }

    fn suggest(&mut self, text: impl Into<String>, verb: &str, operands: &[&str], flags: &[&str]) {
        let command = self.snapshot.commands.line(verb, &[&[self.array], operands].concat(), flags);
        self.advice.push(Advice { text: text.into(), command: Some(command) });
    }

    fn member_info(&self, member: &MemberStatus) -> Option<&MemberInfo> {
        self.snapshot.target.member_info(&member.name)
    }

    /// Whether it is missing because the YAML does not list it, so that nothing will attach it.
    fn is_unconfigured(&self, member: &MemberStatus) -> bool {
        // The superblock may have only the start of a long name.
        let mut bdevs = self.snapshot.target.members.iter().flat_map(|info| info.member.bdevs());
        member.state == MemberState::Missing
            && self.snapshot.target.arrays.iter().any(|array| array == self.array)
            && !bdevs.any(|bdev| bdev.starts_with(&member.name))
    }

    fn what_happened(&self, member: &MemberStatus) -> String {
        let problem = self.member_info(member).and_then(|info| info.problem.as_ref());
        let (name, state) = (display::printable(&member.name), display::variant(member.state));
        let is = if member.state == MemberState::Failed { "has" } else { "is" };
        if self.is_unconfigured(member) {
            let yaml = self.snapshot.target.config.display();
            return format!("{name} is missing, and {yaml} listed no device of that name.");
        }
        match problem.or(member.reason.as_ref()) {
            Some(why) => sentence(&format!("{name} {is} {state}: {why}")),
            None => format!("{name} {is} {state}."),
        }
    }

    fn not_running(&mut self, array: &Status) {
        let members = &array.base_bdevs_list;
        for member in members.iter().filter(|member| !is_active(member)) {
            self.say(self.what_happened(member));
        }
        if members.iter().any(|member| self.is_unconfigured(member)) {
            let text = "If a device was added and the YAML was not changed, list it there, and attach it now:";
            self.suggest(text, "add", &["DEVICE"], &[]);
        }
        let having = |states: &[MemberState]| -> Vec<_> {
            members.iter().filter(|member| states.contains(&member.state)).collect()
        };
        let needed = data_members(array);
        let current = having(&[MemberState::Online]).len();
        let stale = having(&[MemberState::Stale, MemberState::Failed]).len();

        if !having(&[MemberState::Diverged, MemberState::Cloned]).is_empty() {
            let sides = having(&[MemberState::Online, MemberState::Diverged, MemberState::Cloned]);
            let all = array.raid_level == Level::Raid1;
            for side in sides.iter().filter(|side| all || side.state != MemberState::Online) {
                let text = format!("To go on with what {} holds:", display::printable(&side.name));
                self.suggest(text, "assemble", &[], &["--prefer", &side.name]);
            }
        } else if current == slots(array) {
            let text = "Every member is here. To try again, without writing to them:";
            self.suggest(text, "assemble", &[], &["--read-only"]);
        } else if current >= needed {
            let text = "Bring the absent members back, and it starts by itself. If they are gone for \
                        good, start without them; any writes that only they hold are left behind:";
            self.suggest(text, "assemble", &[], &[]);
        } else if current + stale >= needed {
            let text = "Bring the absent members back, and it starts by itself. Failing that, use \
                        those that missed writes. Look first; those writes may be lost:";
            self.suggest(text, "assemble", &[], &["--force", "--read-only"]);
        } else {
            self.say(format!(
                "It needs {} and has {current}. Bring the others back, and it starts by itself. New \
                 devices cannot help; if the old ones are gone, restore from a backup.",
                count(needed as u64, "member")
            ));
        }
    }

    fn losses(&mut self, array: &Status) {
        if array.lost_blocks > 0 {
            self.say(
                "The lost blocks are past repair. Reading one gives a media error, never wrong \
                 data, until it is written again. Restore the files that use them from a backup.",
            );
        }
        if array.last_recovery.as_ref().is_some_and(|report| !report.torn_ranges.is_empty()) {
            self.say(
                "The torn blocks were being written at the crash, and hold parts of the old and \
                 the new data, as on a plain disk. `journal: full` prevents that.",
            );
        }
    }

    fn members(&mut self, array: &Status) {
        let members = &array.base_bdevs_list;
        for member in members {
            let name = display::printable(&member.name);
            let slot_is_filled = member.slot.is_some()
                && members.iter().any(|m| m.slot == member.slot && is_active(m));
            let has_empty_slot = members.iter().any(|m| m.slot.is_some() && !is_active(m));
            let happened = self.what_happened(member);
            let has_file =
                self.member_info(member).and_then(|info| info.member.size_to_create()).is_none();
            match member.state {
                _ if member.slow => {
                    self.slow_member(array, member);
                    self.errors(array, member);
                }
                MemberState::Online => self.errors(array, member),
                MemberState::Spare => {}
                MemberState::Rebuilding => {
                    let text =
                        format!("{name} is being filled, while the array serves. To follow that:");
                    self.suggest(text, "status", &[], &["--watch"]);
                }
                _ if slot_is_filled
                    || array.read_only
                    || (member.slot.is_none() && !has_empty_slot) =>
                {
                    self.say(happened)
                }
                MemberState::Missing
                    if self.is_unconfigured(member) && self.unused_device().is_none() =>
                {
                    let text =
                        "Name it, and it catches up; or name a new device, and that is filled:";
                    self.suggest(format!("{happened} {text}"), "add", &["DEVICE"], &["--wait"]);
                }
                MemberState::Missing if !has_file => {
                    let text = "If the file comes back, it catches up by itself. To make a new one and rebuild:";
                    self.suggest(format!("{happened} {text}"), "add", &[&member.name], &["--wait"]);
                }
                MemberState::Missing => {
                    let text = "If it comes back, it catches up by itself. To rebuild onto another device:";
                    self.suggest(
                        format!("{happened} {text}"),
                        "add",
                        &[self.unused_device().unwrap_or("NEW".into()).as_str()],
                        &["--wait"],
                    );
                }
                MemberState::Failed | MemberState::Stale => {
                    let text = "To rebuild onto it, or onto a new device named in its place:";
                    self.suggest(format!("{happened} {text}"), "add", &[&member.name], &["--wait"]);
                }
                // With a nil UUID it is in no array. If it is not blank, `add` will refuse it.
                MemberState::Foreign if member.uuid.is_nil() => {
                    self.suggest(
                        format!("{happened} To rebuild onto it:"),
                        "add",
                        &[&member.name],
                        &["--wait"],
                    );
                }
                MemberState::Truncated => {
                    let text = "To rebuild onto a device that is large enough:";
                    self.suggest(format!("{happened} {text}"), "add", &["NEW"], &["--wait"]);
                }
                MemberState::Diverged | MemberState::Cloned | MemberState::Foreign => {
                    let text = "To DISCARD what it holds, and rebuild onto it:";
                    self.suggest(
                        format!("{happened} {text}"),
                        "add",
                        &[&member.name],
                        &["--force", "--wait"],
                    );
                }
            }
        }
    }

    fn slow_member(&mut self, array: &Status, member: &MemberStatus) {
        let members = &array.base_bdevs_list;
        let is_aside = member.state != MemberState::Online;
        let effect = if is_aside {
            "It is set aside, so the array runs without its redundancy. It is taken back, and \
             catches up, once it keeps up with them."
        } else if array.redundancy > 0 {
            "Reads avoid it if they are slow too, but writes wait for it. It is used as before \
             once it keeps up with them."
        } else {
            "The array has no redundancy left, so reads and writes wait for it."
        };
        let name = display::printable(&member.name);
        let text = format!("{name} is far slower than the other members. {effect}");
        let having = |state| members.iter().filter(move |it| it.state == state);
        if having(MemberState::Rebuilding).any(|it| it.slot == member.slot) {
            return self.say(format!("{text} It is being replaced."));
        } else if array.read_only || array.one_device {
            return self.say(text);
        } else if having(MemberState::Spare).next().is_some() {
            self.say(format!("{text} If it stays slow, a spare will replace it."));
        } else {
            let text = format!(
                "{text} A drive is often slow before it fails. Check it and its link, or replace it:"
            );
            self.suggest(text, "replace", &[&member.name, "NEW"], &["--wait"]);
        }
        if !is_aside && array.redundancy > 0 {
            let text = "To have slow writes leave it out meanwhile, at the cost of its redundancy:";
            self.suggest(text, "tune", &[], &["--on-slow-member", "set_aside"]);
        }
    }

    /// A device that the YAML gives this array, and that is attached but in no array.
    fn unused_device(&self) -> Option<String> {
        let used: Vec<_> =
            self.snapshot.arrays.iter().flat_map(|array| &array.base_bdevs_list).collect();
        let ours = self
            .snapshot
            .target
            .members
            .iter()
            .filter(|info| info.array == self.array && info.attached);
        let mut bdevs = ours.flat_map(|info| info.member.bdevs());
        bdevs.find(|bdev| !used.iter().any(|m| m.name == *bdev && m.state != MemberState::Missing))
    }

    fn errors(&mut self, array: &Status, member: &MemberStatus) {
        let counts = member.counts;
        let errors = [counts.checksum_errors, counts.read_errors, counts.write_errors];
        let errors = errors.into_iter().fold(0, u64::saturating_add);
        if errors == 0 {
            return;
        }
        let text = format!(
            "{} has had {}, and {} repaired.",
            display::printable(&member.name),
            count(errors, "error"),
            count(counts.repaired_blocks, "block")
        );
        if array.one_device || array.read_only {
            self.say(text);
        } else if array.scrub.last.is_none()
            && array.scrub.state == ScrubState::Idle
            && array.redundancy > 0
        {
            self.suggest(
                format!("{text} To find and repair any others:"),
                "scrub",
                &[],
                &["--wait"],
            );
        } else {
            let text = format!("{text} If the count keeps rising, replace it:");
            self.suggest(text, "replace", &[&member.name, "NEW"], &["--wait"]);
        }
    }

    fn maintenance(&mut self, array: &Status) {
        if array.one_device {
            self.say(
                "All the members are parts of one drive. Bad blocks are repaired, but if that drive \
                 fails, the whole array is lost. Keep a backup elsewhere.",
            );
        }
        if array.read_only {
            let both = ["stop", "assemble"]
                .map(|verb| self.snapshot.commands.line(verb, &[self.array], &[]));
            let text =
                "Unless the target's options say `read_only`, this makes it writable:".into();
            self.advice.push(Advice { text, command: Some(both.join(" && ")) });
        }
        if array.scrub.state == ScrubState::Paused {
            self.suggest("The scrub is paused. To resume it:", "scrub", &[], &[]);
        }
        if let Some(it) = migration(array).filter(|it| it.paused) {
            let text =
                format!("It is paused on its way from {}. To go on:", display::printable(&it.from));
            self.suggest(text, "reshape", &[], &["--resume"]);
        }
        let more = array.growable_to_blocks.saturating_sub(array.num_blocks);
        if more > 0 && !array.read_only {
            let more = display::blocks(array, more);
            self.suggest(
                format!("The members have room for {more} more. To use it:"),
                "grow",
                &[],
                &[],
            );
        }
    }

    fn speed(&mut self, array: &Status) {
        let shortage = array.checksum_memory.as_ref().and_then(memory_shortage);
        shortage.into_iter().for_each(|text| self.say(text));
        layout_limits(array).into_iter().for_each(|text| self.suggest(text, "reshape", &[], &[]));
        if array.format_version == 1 && !array.read_only {
            let text = "It has format version 1. Version 2 makes small writes cheaper, but releases \
                        that know only version 1 refuse it. To upgrade for good, while it serves:";
            self.suggest(text, "upgrade", &[], &[]);
        }
    }

    /// Devices that were added to the running array, and that the YAML does not list yet.
    fn not_in_yaml(&mut self, array: &Status) {
        let snapshot = self.snapshot;
        for added in &snapshot.not_in_yaml {
            let found =
                array.base_bdevs_list.iter().find(|m| m.name == added.bdev() && is_active(m));
            let Some(member) = found else { continue };
            // Until a replacement is complete, the member that it replaces keeps its entry.
            let holders =
                array.base_bdevs_list.iter().filter(|m| m.slot == member.slot && is_active(m));
            let list =
                if member.slot.is_some() && holders.count() == 1 { "members" } else { "spares" };
            let text = format!(
                "{} will be missing after a restart, until {} has this under `{list}`:",
                display::printable(&member.name),
                snapshot.target.config.display()
            );
            self.advice.push(Advice { text, command: Some(format!("- {}", added.source.yaml())) });
        }
    }

    /// Devices that the target cannot attach, and that the array does not know by that name.
    fn unattached(&mut self, members: &[MemberStatus]) {
        let (snapshot, array) = (self.snapshot, self.array);
        for info in snapshot.target.members.iter().filter(|info| info.array == array) {
            let reported = members.iter().any(|member| info.member.bdevs().contains(&member.name));
            if let Some(problem) = info.problem.as_ref().filter(|_| !reported) {
                self.say(sentence(problem));
            }
        }
    }
}
