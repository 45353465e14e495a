//! An NVMe-oF subsystem as the target lists it.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::Client;

/// The parts of `nvmf_get_subsystems` that are used here.
#[derive(Deserialize)]
pub struct Subsystem {
    pub nqn: String,
    #[serde(default)]
    pub listen_addresses: Vec<Value>,
    #[serde(default)]
    pub namespaces: Vec<Value>,
}

impl Subsystem {
    pub fn all(client: &Client) -> Result<Vec<Self>> {
        client.query("nvmf_get_subsystems", Value::Null)
    }

    pub fn exports(&self, bdev: &str) -> bool {
        self.namespaces.iter().any(|namespace| namespace["bdev_name"] == bdev)
    }

    /// Those of its namespaces.
    pub fn numbers(&self) -> BTreeSet<u32> {
        self.namespaces.iter().filter_map(|it| it["nsid"].as_u64()?.try_into().ok()).collect()
    }

    /// This disconnects its hosts, which then keep their I/O and try to come back.
    pub fn stop_listening(&self, client: &Client) -> Result<()> {
        for address in &self.listen_addresses {
            let params = json!({"nqn": self.nqn, "listen_address": address});
            client.call("nvmf_subsystem_remove_listener", params)?;
        }
        Ok(())
    }
}
