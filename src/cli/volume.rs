//! `csraid volume`.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use spdk_bdev_csraid::volume_list::{VolumeInfo, VolumeList};

use super::args::Socket;
use super::table::{self, BOLD, PLAIN, paint};
use super::{show, show_json, show_painted};
use crate::serve::client::Client;
use crate::serve::config::values;
use crate::serve::offers::{Access, Offer};
use crate::serve::{display, warn};

#[derive(Debug, Args)]
pub struct Volume {
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, Subcommand)]
enum Action {
    /// Make an empty volume, which takes space only as it is written
    Create(WithSize),
    /// Keep a volume's contents as they are now, in a read-only snapshot
    Snapshot {
        #[command(flatten)]
        of: Named,
        /// The snapshot's name
        snapshot: String,
    },
    /// Make a volume that starts with a snapshot's contents
    Clone {
        #[command(flatten)]
        of: Named,
        /// The new volume's name
        #[arg(value_name = "NEW")]
        new: String,
    },
    /// Make a volume larger, and tell its hosts
    Resize(WithSize),
    /// Delete a volume or a snapshot, for good
    Delete(Named),
    /// Show the volumes and snapshots, and the space that is left
    List {
        /// Only this array's
        array: Option<String>,
        #[command(flatten)]
        socket: Socket,
        /// Print JSON, as bdev_csraid_volume_list returns it
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, Args)]
struct Named {
    /// The array's name or UUID, a slash, and the name of a volume or snapshot
    #[arg(value_name = "ARRAY/NAME", value_parser = split)]
    path: (String, String),
    #[command(flatten)]
    socket: Socket,
}

#[derive(Debug, Args)]
struct WithSize {
    #[command(flatten)]
    volume: Named,
    /// Such as 100GiB. It may be more than the array has
    #[arg(value_parser = values::size)]
    size: u64,
}

fn split(text: &str) -> Result<(String, String), String> {
    match text.rsplit_once('/') {
        Some((array, name)) if !array.is_empty() => Ok((array.into(), name.into())),
        _ => Err("give the array too, like tank/home".into()),
    }
}

impl Named {
    /// A second name may have the same array before it.
    fn beside<'a>(&self, name: &'a str) -> &'a str {
        name.strip_prefix(&format!("{}/", self.path.0)).unwrap_or(name)
    }

    /// How `csraid serve` offers this array, once it has caught up.
    fn offer(&self, client: &Client) -> Result<Offer> {
        let array = client.array(&self.path.0)?.name;
        Ok(client.offers(true)?.into_iter().find(|it| it.array == array).unwrap_or_default())
    }

    fn call(&self, method: &str, mut params: Value) -> Result<(Value, Offer)> {
        let client = self.socket.client();
        params["name"] = self.path.0.clone().into();
        let result = client.call(method, params)?;
        let offer = self.offer(&client)?;
        offer
            .problems
            .iter()
            .for_each(|it| warn(format_args!("warning: {}", display::printable(it))));
        Ok((result, offer))
    }

    /// For the methods that return a volume.
    fn change(&self, method: &str, params: Value) -> Result<()> {
        let (result, offer) = self.call(method, params)?;
        let volume: VolumeInfo = serde_json::from_value(result)?;
        let (kind, size) =
            (if volume.snapshot { "snapshot" } else { "volume" }, display::size(volume.size_bytes));
        let mut lines = vec![format!(
            "{}/{} is a {kind} of {size}, and namespace {}.",
            self.path.0, volume.name, volume.nsid
        )];
        let Access { local, vhost, .. } = access(&offer, &volume.name);
        lines.extend(local.map(|it| format!("On this machine it is {}", it.display())));
        lines.extend(vhost.map(|it| format!("For QEMU it is at {}", it.display())));
        lines.iter().for_each(|line| _ = show(display::printable(line)));
        Ok(())
    }
}

fn access(offer: &Offer, volume: &str) -> Access {
    offer.disks.iter().find(|it| it.volume.as_deref() == Some(volume)).cloned().unwrap_or_default()
}

pub fn run(Volume { action }: &Volume) -> Result<()> {
    let sized = |it: &WithSize| json!({"volume": it.volume.path.1, "size_bytes": it.size});
    match action {
        Action::Create(args) => args.volume.change("bdev_csraid_volume_create", sized(args)),
        Action::Resize(args) => args.volume.change("bdev_csraid_volume_resize", sized(args)),
        Action::Snapshot { of, snapshot } => of.change(
            "bdev_csraid_volume_snapshot",
            json!({"volume": of.path.1, "snapshot": of.beside(snapshot)}),
        ),
        Action::Clone { of, new } => of.change(
            "bdev_csraid_volume_clone",
            json!({"snapshot": of.path.1, "volume": of.beside(new)}),
        ),
        Action::Delete(volume) => delete(volume),
        Action::List { array, socket, json } => list(&socket.client(), array.as_deref(), *json),
    }
}

fn delete(volume: &Named) -> Result<()> {
    let (array, name) = &volume.path;
    let offer = volume.offer(&volume.socket.client())?;
    let Access { local, vhost, guests, .. } = access(&offer, name);
    let is_held = |path: &_| {
        let opened = OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(path);
        opened.is_err_and(|error| error.raw_os_error() == Some(libc::EBUSY))
    };
    if let Some(device) = local.filter(is_held) {
        bail!("{} is in use; unmount it first", device.display());
    }
    if let Some(socket) = vhost.filter(|_| guests > 0) {
        bail!("a QEMU is connected to {}; stop it, or unplug that disk, first", socket.display());
    }
    volume.call("bdev_csraid_volume_delete", json!({"volume": name}))?;
    show(display::printable(&format!("{array}/{name} is deleted.")));
    Ok(())
}

/// "3 volumes, 1 snapshot; 2 GiB of 8 GiB free".
pub fn summary(list: &VolumeList) -> String {
    if let Some(reason) = &list.reason {
        return display::printable(reason);
    }
    let snapshots = list.volumes.iter().filter(|it| it.snapshot).count() as u64;
    let volumes = display::count(list.volumes.len() as u64 - snapshots, "volume");
    let (free, size) = (display::size(list.free_bytes), display::size(list.size_bytes));
    format!("{volumes}, {}; {free} of {size} free", display::count(snapshots, "snapshot"))
}

/// What an operator should know of the space that is left.
pub fn warning(list: &VolumeList) -> Option<String> {
    let what = match (list.out_of_space, list.free_bytes) {
        (true, 0) => {
            "The volumes have taken all the space, so writes to new places fail. Nothing is lost."
        }
        (true, _) => {
            return Some(
                "The volumes' metadata is full, so writes to new places fail. Nothing is lost. \
                 To make room, delete a volume or a snapshot."
                    .into(),
            );
        }
        _ if list.is_low() => {
            "The volumes are running out of space. Writes to new places will then fail."
        }
        _ => return None,
    };
    Some(format!(
        "{what} To make room, delete a volume or a snapshot, discard from a host, or grow the array."
    ))
}

fn list(client: &Client, array: Option<&str>, json: bool) -> Result<()> {
    let params = array.map_or(Value::Null, |name| json!({"name": name}));
    let lists: Vec<VolumeList> = client.query("bdev_csraid_volume_list", params)?;
    if json {
        return show_json(&lists);
    }
    if lists.is_empty() {
        show("No running array of this target has `volumes: true`.");
    }
    for list in &lists {
        show_painted(&format!("{}: {}", paint(BOLD, &list.array), summary(list)));
        let row = |it: &VolumeInfo| {
            let (kind, parent) = (
                if it.snapshot { "snapshot" } else { "volume" },
                it.parent.as_deref().unwrap_or("-"),
            );
            let words = [it.name.clone(), kind.into(), parent.into(), it.uuid.to_string()];
            let numbers =
                [it.nsid.to_string(), display::size(it.size_bytes), display::size(it.used_bytes)];
            words.into_iter().chain(numbers).map(|text| (PLAIN, text)).collect()
        };
        let headings = ["NAME", "KIND", "PARENT", "UUID", "NSID", "SIZE", "USED"];
        let mut lines = table::lines(&headings, 4, list.volumes.iter().map(row).collect());
        lines.retain(|_| !list.volumes.is_empty());
        lines.extend(warning(list).iter().flat_map(|it| table::wrap(it)));
        lines.iter().for_each(|line| _ = show_painted(&format!("  {line}")));
    }
    Ok(())
}
