//! `add`, `remove` and `replace`. The YAML is the operator's, so each says what to change in it.

use anyhow::{Result, bail};
use csraid_engine::{Level, MemberState, MemberStatus, Role, Status};
use serde_json::json;

use super::args::{Add, Remove, Replace};
use super::newcomer::{self, Joining};
use super::{progress, show};
use crate::serve::client::Client;
use crate::serve::member::Source;
use crate::serve::roster::{self, Listing, Release, Report};
use crate::serve::{is_running, plan, words};

fn member<'a>(array: &'a Status, name: &str) -> Option<&'a MemberStatus> {
    // A new device may have the name that a missing one had.
    let named = array.base_bdevs_list.iter().filter(|member| member.name == name);
    named.max_by_key(|member| has_joined(member))
}

fn has_joined(member: &MemberStatus) -> bool {
    matches!(member.state, MemberState::Online | MemberState::Rebuilding | MemberState::Spare)
}

/// The name that `array` has for a member, which is given by that name, its path or its address.
pub fn find(client: &Client, array: &Status, given: &str) -> Result<String> {
    let mut names = vec![given.to_string()];
    if let Ok(source) = newcomer::source(given) {
        let listed = newcomer::report(client)?.unwrap_or_default().members.into_iter();
        names.extend(
            listed.filter(|l| newcomer::same(&l.member.source, &source)).map(|l| l.member.bdev()),
        );
        for bdev in client.bdevs()? {
            if bdev
                .file()
                .is_some_and(|path| newcomer::same(&Source::Device { path: path.into() }, &source))
            {
                names.push(bdev.name);
            }
        }
    }
    match names.into_iter().find(|name| member(array, name).is_some()) {
        Some(name) => Ok(name),
        None => {
            let all: Vec<_> =
                array.base_bdevs_list.iter().map(|m| words::printable(&m.name)).collect();
            bail!("{} has no member {given}; its members are {}", array.name, all.join(", "))
        }
    }
}

pub fn add(args: &Add) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?;
    let role = match (args.spare, args.replica) {
        (true, _) => Role::Spare,
        (_, true) => Role::Replica,
        _ => Role::Auto,
    };
    let mut new = Joining::new(&client, name, &args.new)?;
    let bdev = new.bdev.clone();
    let params = json!({"name": name, "base_bdev": bdev, "role": role, "force": args.new.force});
    let answer = client.order("bdev_csraid_add_base_bdev", params);
    let after = client.array(name)?;
    // The module takes back a member of its own as soon as that appears.
    let joined = member(&after, &bdev).filter(|member| has_joined(member));
    if !(new.is_fresh() && joined.is_some()) {
        answer?;
    }
    new.keep();

    let slot = joined.and_then(|member| member.slot);
    match slot {
        Some(slot) => show(format_args!("{bdev} has taken slot {slot} of {name}.")),
        None => show(format_args!("{bdev} is a spare of {name}.")),
    };
    let old = before.base_bdevs_list.iter().find(|old| slot.is_some() && old.slot == slot);
    let list = if slot.is_some() { "members" } else { "spares" };
    // The status says raid1 only once the second copy is complete.
    let level = if slot.is_some() && before.raid_level == Level::Single {
        Level::Raid1
    } else {
        after.raid_level
    };
    Edit::new(&client, &before, level)?.add(&new, list, old.map(|old| old.name.as_str()));
    if !is_running(&after) {
        show(format_args!("{name} starts once it has enough members."));
    } else if slot.is_some() {
        follow(&client, name, &bdev, args.new.wait)?;
    }
    Ok(())
}

pub fn replace(args: &Replace) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?;
    let old = find(&client, &before, &args.old)?;
    let mut new = Joining::new(&client, name, &args.new)?;
    let params =
        json!({"name": name, "base_bdev": old, "new_base_bdev": new.bdev, "force": args.new.force});
    client.order("bdev_csraid_replace_base_bdev", params)?;
    new.keep();
    show(format_args!("{} is replacing {old} in {name}.", new.bdev));
    let edit = Edit::new(&client, &before, before.raid_level)?;
    if !args.new.wait {
        // Should the target restart halfway, it needs both.
        edit.add(&new, "spares", None);
        edit.say(format_args!(
            "once that is done, move it to `members` in place of {}",
            edit.entry(&old)
        ));
        return follow(&client, name, &new.bdev, false);
    }
    follow(&client, name, &new.bdev, true)?;
    edit.add(&new, "members", Some(&old));
    detach(&client, edit.listing(&old))
}

pub fn remove(args: &Remove) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?;
    let old = find(&client, &before, &args.member)?;
    client.order("bdev_csraid_remove_base_bdev", json!({"name": name, "base_bdev": old}))?;
    let after = client.array(name)?;
    show(format_args!("{old} has left {name}, which is {}.", words::variant(after.state)));
    let edit = Edit::new(&client, &before, after.raid_level)?;
    let keeps_slot = member(&before, &old).is_some_and(|member| member.slot.is_some())
        && matches!(before.raid_level, Level::Raid5 | Level::Raid6);
    if keeps_slot && after.rebuild.is_none() {
        let command = client.commands().line("add", &[name, "NEW"], &["--wait"]);
        show(format_args!("To rebuild onto another device: {command}"));
    } else if keeps_slot {
        edit.say(format_args!("put the spare that takes over in place of {}", edit.entry(&old)));
    } else if edit.listing(&old).is_none_or(|listing| listing.configured) {
        edit.say(format_args!("delete {}{}", edit.entry(&old), edit.level));
    }
    detach(&client, edit.listing(&old))
}

/// Lets go of a member that `csraid serve` attached, so that it can be wiped or used elsewhere.
fn detach(client: &Client, listing: Option<&Listing>) -> Result<()> {
    let Some(Listing { member, .. }) = listing.filter(|l| l.member.columns.is_none()) else {
        return Ok(());
    };
    // The target may be doing the same, so the outcome counts and not the answer.
    let answer = client.make(&plan::detach(member));
    if client.bdevs()?.iter().any(|bdev| bdev.name == member.bdev()) {
        answer?;
    }
    client
        .order(roster::RELEASE, json!(Release { name: member.name.clone(), forget: false }))
        .map(drop)
}

/// Waits until `bdev` is filled, or says how to watch that.
fn follow(client: &Client, name: &str, bdev: &str, wait: bool) -> Result<()> {
    if !wait {
        show(format_args!(
            "To follow it: {}",
            client.commands().line("status", &[name], &["--watch"])
        ));
        return Ok(());
    }
    let array = progress::wait(client, name, "rebuilding", |array| {
        let filling = member(array, bdev)?.state == MemberState::Rebuilding;
        filling.then(|| array.rebuild.unwrap_or_default())
    })?;
    let member = member(&array, bdev);
    if member.is_none_or(|member| member.state != MemberState::Online) {
        let why = member.and_then(|member| member.reason.as_deref()).unwrap_or("it left the array");
        bail!("{bdev} was not filled: {}", words::printable(why));
    }
    show(format_args!("{bdev} is filled, and {name} is {}.", words::variant(array.state)));
    if array.lost_blocks > 0 {
        let command = client.commands().line("status", &[name], &[]);
        show(format_args!(
            "It has lost {}. To see which: {command}",
            words::count(array.lost_blocks, "block")
        ));
    }
    Ok(())
}

/// Tells how to make the target's configuration match, so that the change outlasts a restart.
struct Edit {
    /// `None` if the target is not `csraid serve`.
    report: Option<Report>,
    /// A change of level, as a clause.
    level: String,
}

impl Edit {
    fn new(client: &Client, before: &Status, level: Level) -> Result<Self> {
        let level = if before.raid_level == level {
            String::new()
        } else {
            format!(", and set `level: {level}`")
        };
        Ok(Self { report: newcomer::report(client)?, level })
    }

    fn listing(&self, bdev: &str) -> Option<&Listing> {
        self.report.as_ref()?.listing(bdev)
    }

    fn entry(&self, bdev: &str) -> String {
        let place = self.listing(bdev).map_or(bdev.into(), |l| l.member.source.to_string());
        format!("the entry for {}", words::printable(&place))
    }

    fn say(&self, change: impl std::fmt::Display) {
        if let Some(report) = &self.report {
            show(format_args!("In {}, {change}", report.config.display()));
        }
    }

    fn add(&self, new: &Joining<'_>, list: &str, instead_of: Option<&str>) {
        let Some(source) = new.source.as_ref().filter(|_| !new.configured) else { return };
        let place = match instead_of.filter(|old| *old != new.bdev) {
            Some(old) => format!("in place of {}", self.entry(old)),
            None => format!("under `{list}`"),
        };
        self.say(format_args!("put this {place}{}:\n  - {}", self.level, source.yaml()));
        if self.report.is_none() {
            show("Save the application's configuration, so that it attaches this device again.");
        }
    }
}
