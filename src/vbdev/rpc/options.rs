//! The methods for the module's options.

use csraid_engine::Refusal;
use serde::Deserialize;
use serde_json::Value;

use crate::vbdev::lifecycle::assembly;
use crate::vbdev::lifecycle::registry::Registry;
use crate::vbdev::lifecycle::settings::Changes;

pub async fn set(registry: &'static Registry, changes: Changes) -> Result<bool, Refusal> {
    registry.set_settings(changes.apply(&registry.settings())?);
    assembly::on_settings_changed(registry).await;
    Ok(true)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Get {}

pub async fn get(registry: &Registry, _: Get) -> Result<Value, Refusal> {
    Ok(registry.settings().to_json())
}
