//! Exports each array over NVMe-oF once it runs, and prints a line when one starts or stops.

use std::collections::HashMap;

use anyhow::{Context, Result};
use csraid_engine::Status;
use serde_json::Value;

use crate::serve::client::Client;
use crate::serve::config::{Array, Config, Export};
use crate::serve::{display, is_running, plan, say, warn};

pub struct Exporter<'a> {
    config: &'a Config,
    client: &'a Client,
    /// For each array, whether the last line printed about it said that it was running.
    announced: HashMap<&'a str, bool>,
}

impl<'a> Exporter<'a> {
    pub fn new(config: &'a Config, client: &'a Client) -> Self {
        Self { config, client, announced: HashMap::new() }
    }

    /// Whether hosts may be waiting for an array that is not running.
    pub fn is_waiting(&self) -> bool {
        self.announced.values().any(|running| !running)
    }

    /// Exports each array that runs, and announces each that has started or stopped.
    pub fn poll(&mut self) -> Result<()> {
        let known = self.client.arrays()?;
        let subsystems: Vec<Value> = self.client.query("nvmf_get_subsystems", Value::Null)?;
        let mut outcome = Ok(());
        for array in &self.config.arrays {
            let ours = |status: &&Status| {
                status.name == array.name && array.uuid.is_none_or(|uuid| uuid == status.uuid)
            };
            let status = known.iter().filter(ours).max_by_key(|status| is_running(status));
            let running = status.is_some_and(is_running);
            if let Some(export) = array.export.as_ref().filter(|_| running)
                && let Err(error) = self.export(array, export, &subsystems)
            {
                outcome = Err(error);
            } else if self.announced.insert(&array.name, running) != Some(running) {
                self.announce(array, status);
            }
        }
        outcome
    }

    fn export(&self, array: &Array, export: &Export, subsystems: &[Value]) -> Result<()> {
        // If the subsystem is gone, an operator deleted it: leave it so.
        let Some(subsystem) = subsystems.iter().find(|found| found["nqn"] == *export.nqn) else {
            return Ok(());
        };
        let lacks = |key: &str| subsystem[key].as_array().is_none_or(Vec::is_empty);
        let cannot = || format!("cannot export \"{}\" on {}", array.name, export.listen);
        if lacks("namespaces") {
            self.client.send(&plan::namespace(array, export)).with_context(cannot)?;
        }
        // Once the array has been announced, a listener is missing only if an operator removed it.
        if self.announced.get(&*array.name) != Some(&true) && lacks("listen_addresses") {
            self.client.send(&plan::listener(export)).with_context(cannot)?;
        }
        Ok(())
    }

    fn announce(&self, array: &Array, status: Option<&Status>) {
        let name = &array.name;
        let Some(status) = status.filter(|status| is_running(status)) else {
            let why = status.map_or("it is stopped, or none of its members is here", |status| {
                status.reason.as_deref().unwrap_or("it is starting")
            });
            let next = self.client.commands().line("status", &[], &[]);
            let why = display::printable(why.trim_end_matches('.'));
            return warn(format_args!(
                "{name}: not running: {why}. It is served once it starts; `{next}` says what to do"
            ));
        };
        let size = display::blocks(status, status.num_blocks);
        let (level, state) = (status.raid_level, display::variant(status.state));
        let Some(export) = &array.export else {
            return say(format_args!("{name}: {level}, {size}, {state}; it has no `export`"));
        };
        let lines = plan::connect_lines(export).join("\n  sudo ");
        say(format_args!(
            "{name}: {level}, {size}, {state}. To use it from Linux:\n  sudo {lines}"
        ));
    }
}
