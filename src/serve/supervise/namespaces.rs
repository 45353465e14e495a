//! Keeps an array's NVMe-oF subsystem as it should be: a namespace for each disk, and a listener.
//!
//! An array that fails over is exported only while it runs. Its hosts then find nobody listening,
//! as if this head had died, and keep their I/O until one answers.

use anyhow::{Context, Result};
use csraid_engine::Status;

use crate::serve::client::Client;
use crate::serve::config::{Array, Export};
use crate::serve::offers::Disk;
use crate::serve::plan;
use crate::serve::subsystem::Subsystem;

#[derive(Default)]
pub struct Namespaces {
    /// It has had its listener since it began to run. If that is missing, an operator removed it.
    has_listened: bool,
}

impl Namespaces {
    /// `disks` is `None` while there can be none. Returns whether hosts can connect and find them.
    pub fn follow(
        &mut self,
        client: &Client,
        (array, export): (&Array, &Export),
        status: Option<&Status>,
        disks: Option<&[Disk]>,
        all: &[Subsystem],
    ) -> Result<bool> {
        // If the subsystem is gone, an operator deleted it: leave it so.
        let Some(subsystem) = all.iter().find(|it| it.nqn == export.nqn) else { return Ok(false) };
        let is_outdated = status.is_some_and(|status| status.namespace_outdated)
            || disks.into_iter().flatten().any(|disk| disk.is_outdated);
        let withdraws = is_outdated || (export.failover && disks.is_none());
        let mut present = subsystem.numbers();
        if withdraws {
            // The listeners go first, or hosts would see the namespace vanish. The next namespace
            // takes its reservations from the members.
            let cannot = || format!("cannot withdraw \"{}\" from its hosts", array.name);
            self.has_listened = false;
            subsystem.stop_listening(client).with_context(cannot)?;
            let bdev = status.map_or(&array.name, |status| &status.name);
            let is_ours = |nsid: &u32| array.volumes || (*nsid == 1 && subsystem.exports(bdev));
            for nsid in std::mem::take(&mut present).into_iter().filter(is_ours) {
                client.send(&plan::remove_namespace(export, nsid)).with_context(cannot)?;
            }
        }
        let Some(disks) = disks else {
            self.has_listened = false;
            return Ok(false);
        };
        let cannot = || format!("cannot export \"{}\" on {}", array.name, export.listen);
        let is_missing = |disk: &&Disk| {
            if array.volumes { !present.contains(&disk.nsid) } else { present.is_empty() }
        };
        for disk in disks.iter().filter(is_missing) {
            client.send(&plan::namespace(export, &disk.bdev, disk.nsid)).with_context(cannot)?;
        }
        let mut listens = !withdraws && !subsystem.listen_addresses.is_empty();
        if !listens && !self.has_listened {
            client.send(&plan::listener(export)).with_context(cannot)?;
            listens = true;
        }
        self.has_listened = true;
        Ok(listens)
    }
}
