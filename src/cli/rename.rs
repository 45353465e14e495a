//! `csraid rename`. The YAML is the operator's, so `csraid serve` notes the new name beside it.

use anyhow::{Result, bail};
use serde_json::json;

use super::args::Rename;
use super::show;
use crate::serve::client::Client;
use crate::serve::display;
use crate::serve::inventory::TargetInfo;
use crate::serve::names::{Binding, Note};
use crate::serve::subsystem::Subsystem;

pub fn run(args: &Rename) -> Result<()> {
    let (client, name, new) = (args.array.socket.client(), &args.array.name, &args.new);
    // A stopped array is not listed.
    let listed = client.array(name).ok().map(|array| array.uuid);
    let target = client.target_info()?.unwrap_or_default();
    let is_ours = |it: &&Binding| match listed.or(name.parse().ok()) {
        Some(uuid) => it.uuid == Some(uuid),
        None => it.name == *name,
    };
    let binding = target.bindings.iter().find(is_ours);
    check_free(&target, binding, new)?;
    let note = |new_name: &str, done| {
        let Some(array) = binding.and_then(|it| it.uuid).map(String::from) else { return Ok(()) };
        let note = Note { array, new_name: new_name.into(), done };
        client.call("csraid_target_note_rename", json!(note)).map(drop)
    };
    // First, so that the next start knows the array even if the target crashes half-way.
    note(new, false)?;
    let answer = client.call("bdev_csraid_rename", json!({"name": name, "new_name": new}));
    if let (Err(_), Some(binding)) = (&answer, binding) {
        _ = note(&binding.name, false);
    }
    answer?;
    note(new, true)?;
    show(format_args!("{name} is now called {new}."));
    match binding {
        Some(binding) if binding.listed != *new => advise(&client, binding, new)?,
        None if target.arrays.is_empty() => {
            show("Save the application's configuration, so that it has the new name.");
        }
        _ => {}
    }
    Ok(())
}

/// The module knows only of the arrays and members that are here now.
fn check_free(target: &TargetInfo, own: Option<&Binding>, new: &str) -> Result<()> {
    let is_other = |it: &&Binding| own.is_none_or(|own| own.listed != it.listed);
    if own.is_none_or(|own| own.name != new)
        && (target.bindings.iter().filter(is_other).any(|it| it.name == new)
            || target.members.iter().any(|it| it.member.name == new)
            || target.member_info(new).is_some())
    {
        bail!("\"{new}\" is the name of another array or of a member; choose another");
    }
    Ok(())
}

fn advise(client: &Client, binding: &Binding, new: &str) -> Result<()> {
    let target = client.target_info()?.unwrap_or_default();
    let lead = match target.remembers_members {
        true => "This lasts across restarts. To keep the YAML true as well: in",
        false => "Unless it has the array's `uuid`, on every head: in",
    };
    let (file, old) = (target.config.display(), display::json(&binding.listed));
    show(format_args!("{lead} {file}, change `name: {old}` to `name: {}`.", display::json(new)));
    let exported = Subsystem::all(client)?.into_iter().find(|it| it.exports(new));
    show(match exported {
        Some(it) => {
            format!(
                "With that, set `nqn: {}` in its `export`, or hosts lose it.",
                display::json(&it.nqn)
            )
        }
        None => "An `export` takes its NQN from that name, unless it has an `nqn`.".into(),
    });
    Ok(())
}
