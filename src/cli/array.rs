//! The commands on a whole array: `scrub`, `assemble`, `stop`, `grow` and `upgrade`.

use anyhow::{Context, Result, bail};
use csraid_engine::{ScrubAction, ScrubState, Status};
use serde_json::json;

use super::args::{Assemble, OneArray, Scrub};
use super::{members, progress, show, status, table};
use crate::serve::client::Client;
use crate::serve::display;
use crate::serve::subsystem::Subsystem;

pub fn scrub(args: &Scrub) -> Result<u8> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?.scrub;
    let (action, done) = match before.state {
        _ if args.pause => (ScrubAction::Pause, "is paused"),
        _ if args.cancel => (ScrubAction::Cancel, "is cancelled"),
        ScrubState::Idle => (ScrubAction::Start, "has started"),
        ScrubState::Paused => (ScrubAction::Start, "has resumed"),
        ScrubState::Running => (ScrubAction::Start, "is running already"),
    };
    if action != ScrubAction::Start || before.state != ScrubState::Running {
        client.call("bdev_csraid_scrub", json!({"name": name, "action": action}))?;
    }
    show(format_args!("The scrub of {name} {done}."));
    if !args.wait {
        return Ok(0);
    }
    let started = std::time::SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
    let after = progress::wait(&client, name, "scrubbing", |array| {
        (array.scrub.state == ScrubState::Running).then(|| array.scrub.progress.unwrap_or_default())
    })?;
    // A report is this scrub's if it differs from the one before. But two scrubs of a small array
    // can end in the same second with equal reports, so a very recent one counts too.
    let fresh = |last: &_| {
        Some(*last) != before.last || before.last.is_some_and(|old| old.finished_at + 1 >= started)
    };
    let Some(report) =
        after.scrub.last.filter(|last| after.scrub.state == ScrubState::Idle && fresh(last))
    else {
        bail!("the scrub was paused or cancelled before it ended");
    };
    show(format_args!("It is done: {}.", status::scrub_result(&report)));
    if report.unrecoverable_blocks == 0 {
        return Ok(0);
    }
    show(format_args!("To see which: {}", client.commands().line("status", &[name], &[])));
    Ok(status::FAILED)
}

pub fn assemble(args: &Assemble) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let mut params = json!({"name": name, "force": args.force, "read_only": args.read_only});
    if args.take_over {
        params["take_over"] = true.into();
    }
    if let Some(prefer) = &args.prefer {
        // A stopped array has no status to look the member up in, so the name goes as given.
        let known = client.array(name).ok().map(|array| members::find(&client, &array, prefer));
        params["prefer"] = known.transpose()?.unwrap_or(prefer.clone()).into();
    }
    let answer = client.call("bdev_csraid_assemble", params)?;
    for risk in answer["risks"].as_array().into_iter().flatten().filter_map(|risk| risk.as_str()) {
        show(format_args!("Risk: {}", display::printable(risk)));
    }
    let array = client.array(name)?;
    let mode = if array.read_only { ", read-only" } else { "" };
    show(format_args!("{name} is running: {}{mode}.", display::variant(array.state)));
    if status::health(&array) != status::HEALTHY {
        show(format_args!(
            "For what to do next: {}",
            client.commands().line("status", &[name], &[])
        ));
    }
    Ok(())
}

pub fn stop(args: &OneArray) -> Result<()> {
    let (client, name) = (args.socket.client(), &args.name);
    let array = client.array(name)?;
    if array.failover {
        // Its hosts then wait for another head. Otherwise they would see its namespace vanish.
        for subsystem in Subsystem::all(&client)?.iter().filter(|it| it.exports(&array.name)) {
            subsystem.stop_listening(&client)?;
        }
    }
    client.call("bdev_csraid_delete", json!({"name": name}))?;
    let command = client.commands().line("assemble", &[name], &[]);
    show(format_args!("{name} is stopped, and keeps its data. To start it again: {command}"));
    Ok(())
}

/// Has the array learn its members' present sizes.
pub fn rescan_members(client: &Client, array: &Status) -> Result<()> {
    // NVMe namespaces announce a new size by themselves. Files and kernel devices do not.
    for bdev in client.bdevs()?.iter().filter(|bdev| bdev.file().is_some()) {
        if array.base_bdevs_list.iter().any(|member| member.name == bdev.name) {
            let rescan = client.call(bdev.rescan_method(), json!({"name": bdev.name}));
            rescan.with_context(|| format!("cannot take the new size of {}", bdev.name))?;
        }
    }
    Ok(())
}

pub fn grow(args: &OneArray) -> Result<()> {
    let (client, name) = (args.socket.client(), &args.name);
    let before = client.array(name)?;
    if before.one_device {
        bail!(
            "{name} cannot grow, as its columns lie end to end on one drive; copy it to a larger array"
        );
    }
    rescan_members(&client, &before)?;
    client.call("bdev_csraid_grow", json!({"name": name}))?;
    let after = client.array(name)?;
    if after.num_blocks == before.num_blocks {
        bail!("{name} has no room to grow; enlarge or replace every member first");
    }
    let size = |array: &Status| display::blocks(array, array.num_blocks);
    show(format_args!("{name} has grown from {} to {}.", size(&before), size(&after)));
    show(
        "Hosts see the new size at once. Grow the file system there, with resize2fs or xfs_growfs.",
    );
    Ok(())
}

pub fn upgrade(args: &OneArray) -> Result<()> {
    let (client, name) = (args.socket.client(), &args.name);
    let before = client.array(name)?.format_version;
    client.call("bdev_csraid_upgrade", json!({"name": name}))?;
    let after = client.array(name)?;
    if after.format_version == before {
        show(format_args!("{name} has format version {before} already."));
        return Ok(());
    }
    show(format_args!("{name} now has format version {}.", after.format_version));
    if let Some(limits) = status::layout_limits(&after) {
        show(table::wrap(&limits).join("\n"));
        show(format_args!("  {}", client.commands().line("reshape", &[name], &[])));
    }
    Ok(())
}
