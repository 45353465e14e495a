//! The JSON-RPC methods. docs/rpc.md is their reference.

use std::ffi::CStr;

use csraid_engine::{
    Assembly, Contents, MemberState, Order, Refusal, RefusalKind, Role, ScrubAction, Status,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spdk::rpc::{self, Error, Method};

use super::array::Trouble;
use super::create::Create;
use super::member::{self, Member};
use super::settings::Changes;
use super::{assembly, orders, registry, status};

fn error(refusal: Refusal) -> Error {
    let code = match refusal.kind {
        RefusalKind::Invalid => rpc::INVALID_PARAMS,
        RefusalKind::InUse => -libc::EBUSY,
        RefusalKind::Incomplete => -libc::ENODEV,
        RefusalKind::Damaged => -libc::EUCLEAN,
        RefusalKind::Failed => -libc::EIO,
    };
    Error { code, message: refusal.message }
}

/// Declares each method: its name, its parameters' type, and the function that answers it.
macro_rules! methods {
    ($($name:literal $params:ty => $answer:path $(, early $early:literal)?;)*) => {
        $(impl Method for $params {
            const NAME: &CStr = $name;
            $(const EARLY: bool = $early;)?

            async fn run(self) -> Result<impl Serialize, Error> {
                $answer(self).await.map_err(error)
            }
        })*

        pub fn register() {
            $(rpc::register::<$params>();)*
        }
    };
}

methods! {
    c"bdev_csraid_create" Create => Create::run;
    c"bdev_csraid_assemble" Assemble => assemble;
    c"bdev_csraid_delete" Delete => delete;
    c"bdev_csraid_get_bdevs" GetBdevs => get_bdevs;
    c"bdev_csraid_add_base_bdev" Add => add;
    c"bdev_csraid_remove_base_bdev" Remove => remove;
    c"bdev_csraid_replace_base_bdev" Replace => replace;
    c"bdev_csraid_scrub" Scrub => scrub;
    c"bdev_csraid_grow" Grow => grow;
    c"bdev_csraid_locate" Locate => locate;
    c"bdev_csraid_probe" Probe => probe;
    c"bdev_csraid_set_options" Changes => set_options, early true;
    c"bdev_csraid_get_options" GetOptions => get_options, early true;
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Assemble {
    name: String,
    #[serde(default)]
    force: bool,
    #[serde(default)]
    read_only: bool,
    prefer: Option<String>,
}

async fn assemble(params: Assemble) -> Result<Value, Refusal> {
    let how = Assembly { asked: true, force: params.force, prefer: params.prefer };
    Ok(json!({ "risks": assembly::assemble(&params.name, how, params.read_only).await? }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Delete {
    name: String,
}

async fn delete(Delete { name }: Delete) -> Result<bool, Refusal> {
    let array = registry().named(&name)?;
    if !array.is_listed() {
        refuse!(Incomplete, "{name:?} is already stopped. bdev_csraid_assemble starts it.");
    }
    array.delete().await;
    Ok(true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GetBdevs {
    name: Option<String>,
}

async fn get_bdevs(GetBdevs { name }: GetBdevs) -> Result<Vec<Status>, Refusal> {
    registry().tidy();
    let mut arrays = registry().arrays();
    arrays.retain(|array| {
        array.is_listed() && name.as_ref().is_none_or(|name| array.answers_to(name))
    });
    if let (Some(name), []) = (&name, &*arrays) {
        registry().named(name)?;
        refuse!(Incomplete, "{name:?} is stopped. bdev_csraid_assemble starts it.");
    }
    Ok(arrays.iter().map(|array| status::of(array)).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Add {
    name: String,
    base_bdev: String,
    #[serde(default)]
    role: Role,
    #[serde(default)]
    force: bool,
}

async fn add(params: Add) -> Result<bool, Refusal> {
    orders::add(&params.name, &params.base_bdev, params.role, params.force).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Remove {
    name: String,
    base_bdev: String,
}

async fn remove(params: Remove) -> Result<bool, Refusal> {
    orders::remove(&params.name, &params.base_bdev).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Replace {
    name: String,
    base_bdev: String,
    new_base_bdev: String,
    #[serde(default)]
    force: bool,
}

async fn replace(params: Replace) -> Result<bool, Refusal> {
    let Replace { name, base_bdev, new_base_bdev, force } = params;
    orders::replace(&name, &base_bdev, &new_base_bdev, force).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scrub {
    name: String,
    #[serde(default)]
    action: ScrubAction,
}

async fn scrub(Scrub { name, action }: Scrub) -> Result<bool, Refusal> {
    orders::serving(&name)?.1.order(Order::Scrub(action)).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Grow {
    name: String,
}

async fn grow(Grow { name }: Grow) -> Result<bool, Refusal> {
    orders::serving(&name)?.1.order(Order::Grow).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Locate {
    name: String,
    block: u64,
}

async fn locate(Locate { name, block }: Locate) -> Result<Vec<Value>, Refusal> {
    let (_, run) = orders::serving(&name)?;
    let blocks = run.engine.blocks();
    if block >= blocks {
        refuse!(Invalid, "{name:?} has no block {block}. Give a number below {blocks}.");
    }
    let members = run.status().base_bdevs_list;
    let place = |(slot, offset)| {
        // A replacement shares the slot of the member that still serves.
        let holders = members.iter().filter(|member| member.slot == Some(slot));
        let holder = holders.min_by_key(|member| member.state != MemberState::Online);
        json!({ "slot": slot, "base_bdev": holder.map(|member| &member.name), "offset": offset })
    };
    Ok(run.engine.locate(block).into_iter().map(place).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Probe {
    base_bdev: String,
}

async fn probe(Probe { base_bdev }: Probe) -> Result<Value, Refusal> {
    let probe = Member::open(&member::find(&base_bdev)?)?.probe();
    let (bytes, contents) = probe.await;
    let mut found = match contents {
        Contents::Blank => json!({ "contents": "blank" }),
        Contents::Unreadable => json!({ "contents": "unreadable" }),
        Contents::Other(what) => json!({ "contents": "other", "description": what }),
        Contents::Unsupported(why) => json!({ "contents": "unsupported", "description": why }),
        Contents::Member(label) => json!({
            "contents": "member",
            "array_name": label.array_name(),
            "array_uuid": label.array_uuid(),
        }),
    };
    found["bytes"] = bytes.into();
    Ok(found)
}

async fn set_options(changes: Changes) -> Result<bool, Refusal> {
    registry().set_settings(changes.apply(&registry().settings())?);
    // The change may be what a waiting array needed, or may mean that it should let go.
    for array in registry().arrays() {
        if !array.is_active() && !matches!(*array.trouble.borrow(), Some(Trouble::Failed(_))) {
            assembly::consider(&array).await;
        }
    }
    Ok(true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GetOptions {}

async fn get_options(_: GetOptions) -> Result<Value, Refusal> {
    Ok(registry().settings().to_json())
}
