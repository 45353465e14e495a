//! The volumes that arrays import. Each is locked and attached only for as long as its array needs it.

use std::collections::HashMap;

use anyhow::Result;
use csraid_engine::Status;

use super::client::{Bdev, Client};
use super::config::Config;
use super::disk::{Disk, Unusable};
use super::inventory::inventory;
use super::member::Member;
use super::{attach, is_running, plan, say, warn};

pub struct Sources<'a> {
    config: &'a Config,
    client: &'a Client,
    /// Those that are attached, by name, with their locks.
    held: HashMap<String, Option<Disk>>,
    /// Why each of the others could not be, so as to say it once.
    problems: HashMap<String, String>,
}

impl<'a> Sources<'a> {
    pub fn new(config: &'a Config, client: &'a Client) -> Self {
        Self { config, client, held: HashMap::new(), problems: HashMap::new() }
    }

    pub fn holds(&self, bdev: &str) -> bool {
        self.held.contains_key(bdev)
    }

    pub fn attach(&mut self, source: &Member) -> Result<(), Unusable> {
        self.held.remove(&source.name);
        attach::check_reachable(&source.source)?;
        let lock = source.source.path().map(|path| Disk::lock(path, false)).transpose()?;
        let files = inventory().files;
        attach::attach_by(plan::attach_source, self.client, source, files)?;
        self.held.insert(source.name.clone(), lock);
        Ok(())
    }

    /// Attaches the source of an array that exists. If that fails, the array waits for it.
    pub fn attach_again(&mut self, array: &str, source: &Member) {
        match self.attach(source).map_err(|why| why.to_string()) {
            Ok(()) => drop(self.problems.remove(&source.name)),
            Err(why) if self.problems.get(&source.name) == Some(&why) => {}
            Err(why) => {
                warn(format_args!("{array}: cannot go on with its import: {why}"));
                self.problems.insert(source.name.clone(), why);
            }
        }
    }

    /// `arrays` have their names in the YAML.
    pub fn poll(&mut self, arrays: &[Status], bdevs: &[Bdev]) -> Result<()> {
        for array in &self.config.arrays {
            let status = arrays.iter().find(|it| it.name == array.name);
            let Some((source, status)) = array.import.as_ref().zip(status) else { continue };
            let is_attached = bdevs.iter().any(|bdev| bdev.name == source.bdev());
            if status.import.is_some() && !is_attached {
                self.attach_again(&array.name, source);
            } else if status.import.is_none() && is_running(status) && self.holds(&source.name) {
                if is_attached {
                    self.client.send(&plan::detach(source))?;
                }
                self.held.remove(&source.name);
                say(format_args!("{}: {} is imported, and detached", array.name, source.source));
            }
        }
        Ok(())
    }
}
