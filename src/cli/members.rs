//! `add`, `remove` and `replace`. The YAML is the operator's, so each only says what to change in it.

use anyhow::{Result, bail};
use csraid_engine::{Level, MemberState, MemberStatus, Role, Status};
use serde_json::json;

use super::args::{Add, Remove, Replace};
use super::config_hint::ConfigHint;
use super::new_device::{self, NewBdev};
use super::{progress, show};
use crate::serve::client::Client;
use crate::serve::inventory::{MemberInfo, Release};
use crate::serve::member::Source;
use crate::serve::{display, is_active, is_running, plan};

fn member_named<'a>(array: &'a Status, name: &str) -> Option<&'a MemberStatus> {
    // A new device may have the name that a missing one had. Prefer the one that is active.
    let named = array.base_bdevs_list.iter().filter(|member| member.name == name);
    named.max_by_key(|member| is_active(member))
}

/// Resolves a member's name, path or address to its name in the array's status.
pub fn find(client: &Client, array: &Status, given: &str) -> Result<String> {
    let mut names = vec![given.to_string()];
    if let Ok(source) = new_device::parse_source(given) {
        let listed = client.target_info()?.unwrap_or_default().members.into_iter();
        names.extend(
            listed
                .filter(|info| info.member.source.same_device(&source))
                .map(|info| info.member.bdev()),
        );
        for bdev in client.bdevs()? {
            if bdev
                .file()
                .is_some_and(|path| source.same_device(&Source::Device { path: path.into() }))
            {
                names.push(bdev.name);
            }
        }
    }
    match names.into_iter().find(|name| member_named(array, name).is_some()) {
        Some(name) => Ok(name),
        None => {
            let all: Vec<_> =
                array.base_bdevs_list.iter().map(|m| display::printable(&m.name)).collect();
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
    let mut new = NewBdev::new(&client, &before.name, &args.new.device, &args.new.how)?;
    let bdev = new.bdev.clone();
    let params =
        json!({"name": name, "base_bdev": bdev, "role": role, "force": args.new.how.force});
    let answer = client.call("bdev_csraid_add_base_bdev", params);
    let after = client.array(name)?;
    // If the device was a member before, the module took it back as soon as it was attached. Then
    // the RPC fails, but the device has joined.
    let joined = member_named(&after, &bdev).filter(|member| is_active(member));
    if !(new.was_attached_here() && joined.is_some()) {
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
    ConfigHint::new(&client, &before, level)?.add(&new, list, old.map(|old| old.name.as_str()));
    if !is_running(&after) {
        show(format_args!("{name} starts once it has enough members."));
    } else if slot.is_some() {
        wait_for_rebuild(&client, name, &bdev, args.new.how.wait)?;
    }
    Ok(())
}

pub fn replace(args: &Replace) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?;
    let old = find(&client, &before, &args.old)?;
    let mut new = NewBdev::new(&client, &before.name, &args.new.device, &args.new.how)?;
    let params = json!({"name": name, "base_bdev": old, "new_base_bdev": new.bdev, "force": args.new.how.force});
    client.call("bdev_csraid_replace_base_bdev", params)?;
    new.keep();
    show(format_args!("{} is replacing {old} in {name}.", new.bdev));
    let hint = ConfigHint::new(&client, &before, before.raid_level)?;
    if !args.new.how.wait {
        // If the target restarts during the copy, it must attach the old device and the new.
        hint.add(&new, "spares", None);
        hint.say(format_args!(
            "once that is done, move it to `members` in place of {}",
            hint.entry(&old)
        ));
        return wait_for_rebuild(&client, name, &new.bdev, false);
    }
    wait_for_rebuild(&client, name, &new.bdev, true)?;
    hint.add(&new, "members", Some(&old));
    // A drive that was swapped in place has the old one's name.
    detach(&client, hint.member_info(&old).filter(|_| old != new.bdev))
}

pub fn remove(args: &Remove) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?;
    let old = find(&client, &before, &args.member)?;
    client.call("bdev_csraid_remove_base_bdev", json!({"name": name, "base_bdev": old}))?;
    let after = client.array(name)?;
    show(format_args!("{old} has left {name}, which is {}.", display::variant(after.state)));
    let hint = ConfigHint::new(&client, &before, after.raid_level)?;
    let keeps_slot = member_named(&before, &old).is_some_and(|member| member.slot.is_some())
        && matches!(before.raid_level, Level::Raid5 | Level::Raid6);
    if keeps_slot && after.rebuild.is_none() {
        let command = client.commands().line("add", &[name, "NEW"], &["--wait"]);
        show(format_args!("To rebuild onto another device: {command}"));
    } else if keeps_slot {
        hint.say(format_args!("put the spare that takes over in place of {}", hint.entry(&old)));
    } else if hint.member_info(&old).is_none_or(|info| info.configured) {
        hint.say(format_args!("delete {}{}", hint.entry(&old), hint.level_change));
    }
    detach(&client, hint.member_info(&old))
}

/// Detaches and unlocks a member that `csraid serve` attached, so that it can be used elsewhere.
fn detach(client: &Client, info: Option<&MemberInfo>) -> Result<()> {
    let Some(MemberInfo { member, .. }) = info.filter(|info| info.member.columns.is_none()) else {
        return Ok(());
    };
    // The supervisor may have detached it first, so an error counts only if the bdev remains.
    let answer = client.send(&plan::detach(member));
    if client.has_bdev(&member.bdev())? {
        answer?;
    }
    client.release_member(&Release { name: member.name.clone(), forget: false, has_left: true })
}

/// With `wait`, waits until `bdev` is rebuilt. Without, says how to watch that.
fn wait_for_rebuild(client: &Client, name: &str, bdev: &str, wait: bool) -> Result<()> {
    if !wait {
        show(format_args!(
            "To follow it: {}",
            client.commands().line("status", &[name], &["--watch"])
        ));
        return Ok(());
    }
    let array = progress::wait(client, name, "rebuilding", |array| {
        let rebuilding = member_named(array, bdev)?.state == MemberState::Rebuilding;
        rebuilding.then(|| array.rebuild.unwrap_or_default())
    })?;
    let member = member_named(&array, bdev);
    if member.is_none_or(|member| member.state != MemberState::Online) {
        let why = member.and_then(|member| member.reason.as_deref()).unwrap_or("it left the array");
        bail!("{bdev} was not filled: {}", display::printable(why));
    }
    show(format_args!("{bdev} is filled, and {name} is {}.", display::variant(array.state)));
    progress::show_losses(client, name, &array);
    Ok(())
}
