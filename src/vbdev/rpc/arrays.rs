//! The methods that act on a whole array.

use csraid_engine::{Assembly, MemberState, Order, Refusal, ScrubAction, Status};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::history::Events;
use crate::vbdev::lifecycle::registry::Registry;
use crate::vbdev::lifecycle::{rename, start, status, stop};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Assemble {
    name: String,
    #[serde(default)]
    force: bool,
    #[serde(default)]
    read_only: bool,
    #[serde(default)]
    take_over: bool,
    prefer: Option<String>,
}

pub async fn assemble(registry: &'static Registry, params: Assemble) -> Result<Value, Refusal> {
    let how = Assembly { asked: true, force: params.force, prefer: params.prefer };
    let risks = start::assemble(registry, &params.name, how, params.read_only, params.take_over);
    Ok(json!({ "risks": risks.await? }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Delete {
    name: String,
}

pub async fn delete(registry: &Registry, Delete { name }: Delete) -> Result<bool, Refusal> {
    let array = registry.resolve(&name)?;
    if !array.is_listed() {
        refuse!(Incomplete, "{name:?} is already stopped. bdev_csraid_assemble starts it.");
    }
    stop::delete(registry, &array).await;
    Ok(true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GetBdevs {
    name: Option<String>,
}

pub async fn get_bdevs(
    registry: &Registry,
    GetBdevs { name }: GetBdevs,
) -> Result<Vec<Status>, Refusal> {
    registry.prune();
    let mut arrays = registry.arrays();
    arrays.retain(|array| {
        array.is_listed() && name.as_ref().is_none_or(|name| array.has_name_or_uuid(name))
    });
    if let (Some(name), []) = (&name, &*arrays) {
        registry.resolve(name)?;
        refuse!(Incomplete, "{name:?} is stopped. bdev_csraid_assemble starts it.");
    }
    Ok(arrays.iter().map(|array| status::of(registry, array)).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scrub {
    name: String,
    #[serde(default)]
    action: ScrubAction,
}

pub async fn scrub(registry: &Registry, Scrub { name, action }: Scrub) -> Result<bool, Refusal> {
    let (_, engine) = status::require_serving(registry, &name)?;
    engine.order(Order::Scrub(action)).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grow {
    name: String,
}

pub async fn grow(registry: &Registry, Grow { name }: Grow) -> Result<bool, Refusal> {
    let (_, engine) = status::require_serving(registry, &name)?;
    engine.order(Order::Grow).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Upgrade {
    name: String,
}

pub async fn upgrade(registry: &Registry, Upgrade { name }: Upgrade) -> Result<bool, Refusal> {
    let (_, engine) = status::require_serving(registry, &name)?;
    engine.order(Order::Upgrade).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rename {
    name: String,
    new_name: String,
}

pub async fn rename(registry: &'static Registry, params: Rename) -> Result<Value, Refusal> {
    Ok(json!({ "uuid": rename::rename(registry, &params.name, &params.new_name).await? }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Locate {
    name: String,
    block: u64,
}

pub async fn locate(
    registry: &Registry,
    Locate { name, block }: Locate,
) -> Result<Vec<Value>, Refusal> {
    let (_, engine) = status::require_serving(registry, &name)?;
    let blocks = engine.shared.blocks();
    if block >= blocks {
        refuse!(Invalid, "{name:?} has no block {block}. Give a number below {blocks}.");
    }
    let members = engine.status().base_bdevs_list;
    let describe = |(slot, offset)| {
        // During a replacement two members share the slot. Name the one that is still online.
        let in_slot = members.iter().filter(|member| member.slot == Some(slot));
        let member = in_slot.min_by_key(|member| member.state != MemberState::Online);
        json!({ "slot": slot, "base_bdev": member.map(|member| &member.name), "offset": offset })
    };
    Ok(engine.shared.locate(block).into_iter().map(describe).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GetEvents {
    #[serde(default)]
    after: u64,
}

pub async fn get_events(registry: &Registry, params: GetEvents) -> Result<Events, Refusal> {
    registry.arrays().iter().for_each(|array| status::observe(registry, array));
    Ok(registry.history.borrow().after(params.after))
}
