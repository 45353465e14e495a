//! `bdev_csraid_reshape`. The engine does the work, and is opened again when that begins and ends.

use csraid_engine::{Checksum, Level, MAX_MEMBERS, Order, Refusal, Reshape};
use serde::Deserialize;
use spdk::task::until;

use super::registry::Registry;
use super::{members, status};
use crate::vbdev::io::member;

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    #[default]
    Start,
    Pause,
    Resume,
}

/// The RPC's parameters.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Params {
    name: String,
    #[serde(default)]
    action: Action,
    #[serde(default)]
    add: Vec<String>,
    raid_level: Option<Level>,
    strip_size_kb: Option<u32>,
    checksum: Option<Checksum>,
    #[serde(default)]
    force: bool,
}

/// Returns once the array serves with both layouts.
pub async fn reshape(registry: &Registry, params: Params) -> Result<bool, Refusal> {
    let Params { name, action, add, raid_level: level, strip_size_kb, checksum, force } = params;
    if action != Action::Start {
        if !add.is_empty() || level.is_some() || strip_size_kb.is_some() || checksum.is_some() {
            refuse!(
                Invalid,
                "a reshape keeps its goal until it ends. To pause or resume, give no other."
            );
        }
        let (_, engine) = status::require_serving(registry, &name)?;
        return engine.order(Order::PauseMigration(action == Action::Pause)).await.map(|()| true);
    }
    if add.len() > MAX_MEMBERS {
        refuse!(Invalid, "an array has {MAX_MEMBERS} members at most. Add fewer.");
    }
    let lock = registry.lock().await?;
    let (array, engine) = status::require_serving(registry, &name)?;
    let names: Vec<_> = add.iter().map(|given| member::canonical_name(given)).collect();
    let (mut devices, mut spares) = (Vec::new(), Vec::new());
    for (index, name) in names.iter().enumerate() {
        if names[..index].contains(name) {
            refuse!(Invalid, "add has {name:?} twice. Name each bdev once.");
        } else if array.claim_on(name).is_some() {
            spares.push(name.clone());
        } else {
            devices.push(members::claim(registry, &array, name, &lock).await?);
        }
    }
    let order = |add| {
        Order::Reshape(Reshape { add, spares, force, level, strip_size_kb, checksum, shape: None })
    };
    let answer = members::hot_add(registry, &array, &engine, devices, order, lock).await;
    until(|| !array.is_reopening()).await;
    answer?;
    status::require_serving(registry, &array.uuid.to_string()).map(|_| true)
}
