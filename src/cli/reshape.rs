//! `reshape`: starting one, pausing or resuming it or an import, and waiting for the end.

use anyhow::{Result, bail};
use csraid_engine::{MigrationStatus, Status};
use serde_json::json;

use super::args::Reshape;
use super::config_hint::ConfigHint;
use super::new_device::NewBdev;
use super::{array, progress, show};
use crate::serve::client::Client;
use crate::serve::{display, is_active};

/// The reshape or import that is under way.
pub fn migration(array: &Status) -> Option<&MigrationStatus> {
    array.reshape.as_ref().or(array.import.as_ref())
}

pub fn reshape(args: &Reshape) -> Result<()> {
    let (client, name) = (args.array.socket.client(), &args.array.name);
    let before = client.array(name)?;
    if args.pause || args.resume {
        let (action, done) =
            if args.pause { ("pause", "is paused") } else { ("resume", "goes on") };
        client.call("bdev_csraid_reshape", json!({"name": name, "action": action}))?;
        let what = if before.import.is_some() { "import" } else { "reshape" };
        show(format_args!("The {what} of {name} {done}."));
    } else {
        start(&client, args, &before)?;
    }
    if args.how.wait {
        return wait(&client, name, &before);
    }
    let line = |verb, flag| client.commands().line(verb, &[name], &[flag]);
    match args.pause {
        true => show(format_args!("To go on: {}", line("reshape", "--resume"))),
        false => show(format_args!("To follow it: {}", line("status", "--watch"))),
    };
    Ok(())
}

fn start(client: &Client, args: &Reshape, before: &Status) -> Result<()> {
    let name = &args.array.name;
    let attach = |device: &String| NewBdev::new(client, name, device, &args.how);
    let mut added = args.add.iter().map(attach).collect::<Result<Vec<_>>>()?;
    array::rescan_members(client, before)?;
    let params = json!({
        "name": name,
        "add": added.iter().map(|it| &it.bdev).collect::<Vec<_>>(),
        "raid_level": args.level,
        "strip_size_kb": args.strip,
        "checksum": args.checksum,
        "force": args.how.force,
    });
    let answer = client.call("bdev_csraid_reshape", params);
    // With no answer it may have begun, and then the array cannot do without the new devices.
    let after = client.array(name);
    for new in &mut added {
        let has_it =
            |it: &Status| it.base_bdevs_list.iter().any(|it| it.name == new.bdev && is_active(it));
        if answer.is_ok() || after.as_ref().map_or(true, |it| has_it(it) || it.reshape.is_some()) {
            new.keep();
        }
    }
    answer?;
    let after = after?;
    show(format_args!(
        "{name} is becoming {} on {}, with {} KiB strips and {} checksums.",
        after.raid_level,
        display::count(
            after.base_bdevs_list.iter().filter_map(|it| it.slot).count() as u64,
            "member"
        ),
        after.strip_size_kb,
        after.checksum
    ));
    let mut hint = ConfigHint::new(client, before, after.raid_level)?;
    hint.level_change.clear();
    added.iter().for_each(|new| hint.add(new, "members", None));
    let mut settings = Vec::new();
    settings.extend(args.level.map(|level| format!("`level: {level}`")));
    settings.extend(args.strip.map(|size| format!("`strip: {size}KiB`")));
    settings.extend(args.checksum.map(|function| format!("`checksum: {function}`")));
    if !settings.is_empty() {
        hint.say(format_args!("set {}", settings.join(" and ")));
    }
    Ok(())
}

fn wait(client: &Client, name: &str, before: &Status) -> Result<()> {
    let doing = if before.import.is_some() { "importing" } else { "reshaping" };
    let running = |array: &Status| Some(migration(array).filter(|it| !it.paused)?.progress());
    let after = progress::wait(client, name, doing, running)?;
    if migration(&after).is_some() {
        bail!("it was paused before it ended");
    }
    let size = |array: &Status| display::blocks(array, array.num_blocks);
    show(format_args!("It is done, and {name} holds {}.", size(&after)));
    if after.num_blocks > before.num_blocks {
        show(
            "Hosts see the new size at once. Grow the file system there, with resize2fs or xfs_growfs.",
        );
    }
    progress::show_losses(client, name, &after);
    Ok(())
}
