//! Exports each array, or its volumes, once it runs, and prints a line when one starts or stops.

use anyhow::Result;
use csraid_engine::Status;
use serde_json::json;
use spdk_bdev_csraid::volume_list::VolumeList;

use super::namespaces::Namespaces;
use crate::serve::client::{Client, RpcError};
use crate::serve::config::{Array, Config};
use crate::serve::local::Devices;
use crate::serve::names::bindings;
use crate::serve::offers::{self, Access, Disk, Offer};
use crate::serve::subsystem::Subsystem;
use crate::serve::vhost::{self, Controller};
use crate::serve::{display, is_running, plan, say, warn};

pub struct Exporter<'a> {
    config: &'a Config,
    client: &'a Client,
    /// In the order of the YAML's arrays.
    states: Vec<State>,
}

#[derive(Default)]
struct State {
    /// Whether the last line printed about the array said that it was running.
    announced: Option<bool>,
    namespaces: Namespaces,
    devices: Option<Devices>,
    /// Those of the last round, which have been printed.
    problems: Vec<String>,
}

/// What SPDK has at the start of a round.
struct Found {
    subsystems: Vec<Subsystem>,
    controllers: Vec<Controller>,
}

impl<'a> Exporter<'a> {
    pub fn new(config: &'a Config, client: &'a Client, devices: Vec<Option<Devices>>) -> Self {
        let states = devices.into_iter().map(|devices| State { devices, ..State::default() });
        Self { config, client, states: states.collect() }
    }

    /// Whether hosts may be waiting for an array that is not running.
    pub fn is_waiting(&self) -> bool {
        self.states.iter().any(|state| state.announced == Some(false))
    }

    pub fn has_failover(&self) -> bool {
        self.config.exports().any(|export| export.failover)
    }

    /// Exports each array that runs, and announces each that has started or stopped.
    pub fn poll(&mut self) -> Result<()> {
        offers::begin_round();
        let (known, subsystems) = (self.client.arrays()?, Subsystem::all(self.client)?);
        bindings().observe(&known);
        let has_vhost = self.config.arrays.iter().any(|array| array.vhost.is_some());
        let controllers = if has_vhost { Controller::all(self.client)? } else { Vec::new() };
        let (mut found, mut offers, mut outcome) =
            (Found { subsystems, controllers }, Vec::new(), Ok(()));
        for (array, state) in self.config.arrays.iter().zip(&mut self.states) {
            let status = bindings().find(&array.name, &known);
            let running = status.is_some_and(is_running);
            let whole_over_nvme = array.export.is_some() && !array.volumes;
            let mut offer = Offer {
                array: status.map_or(&array.name, |it| &it.name).clone(),
                uuid: status.map(|it| it.uuid),
                whole_over_nvme,
                ..Offer::default()
            };
            let followed = state.follow(self.client, array, status, &mut found, &mut offer);
            for problem in offer.problems.iter().filter(|it| !state.problems.contains(it)) {
                warn(display::printable(problem));
            }
            if let Err(error) = followed {
                offer.problems.push(format!("{error:#}"));
                outcome = Err(error);
            } else if state.announced.replace(running) != Some(running) {
                announce(self.client, array, status, state.devices.is_some());
            }
            state.problems = offer.problems.clone();
            offers.push(offer);
        }
        offers::end_round(offers);
        outcome
    }

    /// Before SPDK stops. It would close hosts' connections first and its listeners last, and Linux
    /// waits a minute for the answer to a Connect that it has sent in between.
    pub fn stop_listening(&self) -> Result<()> {
        let fails_over = |it: &&Subsystem| {
            self.config.exports().any(|export| export.failover && export.nqn == it.nqn)
        };
        let subsystems = Subsystem::all(self.client)?;
        subsystems.iter().filter(fails_over).try_for_each(|it| it.stop_listening(self.client))
    }
}

fn disks_of(client: &Client, array: &Array, status: &Status) -> Result<Vec<Disk>> {
    if !array.volumes {
        return Ok(vec![Disk::whole(status)]);
    }
    let list: VolumeList = serde_json::from_value(
        client.call("bdev_csraid_volume_open", json!({"name": status.uuid}))?,
    )?;
    if let Some(reason) = list.reason {
        anyhow::bail!("{}: {reason}", array.name);
    }
    Ok(list.volumes.into_iter().map(|volume| Disk::volume(status, volume)).collect())
}

impl State {
    /// Brings an array's exports into line with its status. An error stops a target that is starting.
    /// What is wrong with one volume, or with all of a damaged store, is only among the `offer`'s problems.
    fn follow(
        &mut self,
        client: &Client,
        array: &Array,
        status: Option<&Status>,
        found: &mut Found,
        offer: &mut Offer,
    ) -> Result<()> {
        let mut refusal = Ok(());
        let disks = match status
            .filter(|it| is_running(it))
            .map(|it| disks_of(client, array, it))
            .transpose()
        {
            Ok(disks) => disks,
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(|it: &RpcError| it.code == -i64::from(libc::EBUSY)) =>
            {
                refusal = Err(error);
                None
            }
            Err(error) => {
                offer.problems.push(format!("{error:#}"));
                None
            }
        };
        // These two go first. A namespace claims its bdev, and nobody can open that for writing after.
        self.devices.iter_mut().for_each(|it| it.prune(disks.as_deref()));
        array.vhost.iter().for_each(|path| vhost::prune(client, &mut found.controllers, path));
        for disk in disks.iter().flatten() {
            let mut note = |error| offer.problems.push(format!("{error:#}"));
            let local =
                self.devices.as_mut().and_then(|it| it.follow(disk).map_err(&mut note).ok());
            let served = |path| {
                vhost::follow(client, &found.controllers, path, disk).map_err(&mut note).ok()
            };
            let (vhost, guests) = array.vhost.as_deref().and_then(served).unzip();
            if local.is_some() || vhost.is_some() {
                offer.disks.push(Access {
                    volume: disk.volume.clone(),
                    local,
                    vhost,
                    guests: guests.unwrap_or(0),
                });
            }
        }
        offer.served = match &array.export {
            Some(export) => self.namespaces.follow(
                client,
                (array, export),
                status,
                disks.as_deref(),
                &found.subsystems,
            )?,
            None => {
                disks.is_some()
                    && offer.problems.is_empty()
                    && (self.devices.is_some() || array.vhost.is_some())
            }
        };
        refusal
    }
}

fn announce(client: &Client, array: &Array, status: Option<&Status>, has_local: bool) {
    let name = status.map_or(&array.name, |status| &status.name);
    let Some(status) = status.filter(|status| is_running(status)) else {
        let why = status.map_or("it is stopped, or none of its members is here", |status| {
            status.reason.as_deref().unwrap_or("it is starting")
        });
        let next = client.commands().line("status", &[], &[]);
        let why = display::printable(why.trim_end_matches('.'));
        return warn(format_args!(
            "{name}: not running: {why}. It is served once it starts; `{next}` says what to do"
        ));
    };
    let size = display::blocks(status, status.num_blocks);
    let (level, state) = (status.raid_level, display::variant(status.state));
    let nearby = plan::nearby_lines(array, has_local);
    match &array.export {
        Some(export) => {
            let lines = plan::connect_lines(export).join("\n  sudo ");
            say(format_args!(
                "{name}: {level}, {size}, {state}. To use it from Linux:\n  sudo {lines}"
            ));
        }
        None if nearby.is_empty() => {
            say(format_args!("{name}: {level}, {size}, {state}; it has no `export`"))
        }
        None => say(format_args!("{name}: {level}, {size}, {state}")),
    }
    nearby.iter().for_each(|line| say(format_args!("{name}: {line}")));
    if array.volumes {
        say(format_args!("{name}: it serves volumes; see `csraid volume --help`"));
    }
}
