//! The methods that act on a base bdev.

use csraid_engine::{Contents, Refusal, Role};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::vbdev::io::{foreign, member};
use crate::vbdev::lifecycle::members;
use crate::vbdev::lifecycle::registry::Registry;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Add {
    name: String,
    base_bdev: String,
    #[serde(default)]
    role: Role,
    #[serde(default)]
    force: bool,
}

pub async fn add(registry: &Registry, params: Add) -> Result<bool, Refusal> {
    let Add { name, base_bdev, role, force } = params;
    members::add(registry, &name, &base_bdev, role, force).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Remove {
    name: String,
    base_bdev: String,
}

pub async fn remove(registry: &Registry, params: Remove) -> Result<bool, Refusal> {
    members::remove(registry, &params.name, &params.base_bdev).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replace {
    name: String,
    base_bdev: String,
    new_base_bdev: String,
    #[serde(default)]
    force: bool,
}

pub async fn replace(registry: &Registry, params: Replace) -> Result<bool, Refusal> {
    let Replace { name, base_bdev, new_base_bdev, force } = params;
    members::replace(registry, &name, &base_bdev, &new_base_bdev, force).await.map(|()| true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Probe {
    base_bdev: String,
}

pub async fn probe(registry: &Registry, Probe { base_bdev }: Probe) -> Result<Value, Refusal> {
    let (bytes, contents) = foreign::probe(&registry.open_bdev(&member::find(&base_bdev)?)?).await;
    let was_renamed = matches!(&contents, Contents::Member(label) if label.was_renamed());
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
    if was_renamed {
        found["renamed"] = true.into();
    }
    Ok(found)
}
