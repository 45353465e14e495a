//! The methods for an array's thin volumes. Each takes the array as `name`.

use std::rc::Rc;

use csraid_engine::Refusal;
use serde::Deserialize;

use crate::vbdev::lifecycle::registry::Registry;
use crate::vbdev::lifecycle::status;
use crate::vbdev::volumes::admin::{self, Origin};
use crate::vbdev::volumes::{self, Pool};
use crate::volume_list::{VolumeInfo, VolumeList};

fn pool(registry: &Registry, name: &str) -> Result<Rc<Pool>, Refusal> {
    match volumes::of_array(status::require_serving(registry, name)?.0.uuid) {
        Some(pool) => Ok(pool),
        None => refuse!(
            Invalid,
            "{name:?} does not serve volumes. Give it `volumes: true` in the YAML, or call bdev_csraid_volume_open."
        ),
    }
}

/// The volumes' refusals call the array "it".
fn about<T>(name: &str, result: Result<T, Refusal>) -> Result<T, Refusal> {
    result.map_err(|it| Refusal::new(it.kind, format!("{name}: {}", it.message)))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Open {
    name: String,
}

pub async fn open(registry: &Registry, Open { name }: Open) -> Result<VolumeList, Refusal> {
    let (array, _) = status::require_serving(registry, &name)?;
    about(&array.name, volumes::open(registry, &name).await).map(|pool| pool.list())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct List {
    name: Option<String>,
}

pub async fn list(registry: &Registry, List { name }: List) -> Result<Vec<VolumeList>, Refusal> {
    let pools = match name {
        Some(name) => vec![pool(registry, &name)?],
        None => volumes::all(),
    };
    Ok(pools.iter().map(|pool| pool.list()).collect())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Create {
    name: String,
    volume: String,
    size_bytes: u64,
}

pub async fn create(registry: &Registry, params: Create) -> Result<VolumeInfo, Refusal> {
    let (pool, origin) =
        (pool(registry, &params.name)?, Origin::Empty { bytes: params.size_bytes });
    about(&params.name, admin::add(&pool, &params.volume, origin).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Snapshot {
    name: String,
    volume: String,
    snapshot: String,
}

pub async fn snapshot(registry: &Registry, params: Snapshot) -> Result<VolumeInfo, Refusal> {
    let (pool, origin) = (pool(registry, &params.name)?, Origin::SnapshotOf(&params.volume));
    about(&params.name, admin::add(&pool, &params.snapshot, origin).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CloneOf {
    name: String,
    snapshot: String,
    volume: String,
}

pub async fn clone(registry: &Registry, params: CloneOf) -> Result<VolumeInfo, Refusal> {
    let (pool, origin) = (pool(registry, &params.name)?, Origin::CloneOf(&params.snapshot));
    about(&params.name, admin::add(&pool, &params.volume, origin).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Resize {
    name: String,
    volume: String,
    size_bytes: u64,
}

pub async fn resize(registry: &Registry, params: Resize) -> Result<VolumeInfo, Refusal> {
    let pool = pool(registry, &params.name)?;
    about(&params.name, admin::resize(&pool, &params.volume, params.size_bytes).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Delete {
    name: String,
    volume: String,
}

pub async fn delete(registry: &Registry, Delete { name, volume }: Delete) -> Result<bool, Refusal> {
    let pool = pool(registry, &name)?;
    about(&name, admin::delete(&pool, &volume).await).map(|()| true)
}
