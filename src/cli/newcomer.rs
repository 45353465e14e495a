//! Turns the device named on a command line into a bdev of the target.
//!
//! Unless the array takes it, all of that is undone: the bdev, the lock, and a file that was made.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, bail};
use serde_json::{Value, json};

use super::args::Newcomer;
use crate::serve::client::Client;
use crate::serve::config::values;
use crate::serve::disk::{self, Disk, Made};
use crate::serve::member::{self, Keys, Member, Remote, Source};
use crate::serve::roster::{self, Listing, Release, Report};
use crate::serve::{attach, judge, machine, plan};

pub struct Joining<'a> {
    client: &'a Client,
    pub bdev: String,
    /// Unless it is a bdev that only the target knows of.
    pub source: Option<Source>,
    /// The YAML already lists it under this array.
    pub configured: bool,
    /// Set if this command attached it, until it is kept.
    attached: Option<Member>,
    made: Made,
    /// Only `csraid serve` locks members. For any other target this holds one while it can.
    lock: Option<Disk>,
}

pub fn report(client: &Client) -> Result<Option<Report>> {
    client.ask_if_known(roster::GET_INFO, Value::Null)
}

/// Whether both are one device, also by way of a link.
pub fn same(a: &Source, b: &Source) -> bool {
    let identity = |source: &Source| source.path().and_then(disk::identity);
    a.same_place(b) || (identity(a).is_some() && identity(a) == identity(b))
}

/// A path, a PCI address or a URL.
pub fn source(text: &str) -> Result<Source> {
    let parse = || match Source::guess_key(text) {
        "nvmeof" => {
            values::remote(text).map(|remote| Source::Nvmeof(Remote { namespace: 1, ..remote }))
        }
        "pcie" => values::pci_address(text).map(|address| Source::Pcie { address, namespace: 1 }),
        kind => member::absolute_path(Path::new(text)).map(|path| {
            // A mistyped device must not become a file in /dev.
            if kind == "device" && !path.is_file() {
                Source::Device { path }
            } else {
                Source::at(path)
            }
        }),
    };
    parse().map_err(Error::msg)
}

/// Refuses a name that the target knows if it is also that of another file here, since the
/// device is about to be overwritten. `theirs` is the target's file.
fn check_one_meaning(name: &str, theirs: Option<&Path>) -> Result<()> {
    let ours = Path::new(name);
    if let Some(theirs) = theirs
        && ours.exists()
        && disk::identity(ours) != disk::identity(theirs)
    {
        bail!(
            "{name} could be the target's {}, or ./{name}; give the path of the one you mean",
            theirs.display()
        );
    }
    Ok(())
}

/// Applies the flags that describe a device.
fn describe(source: &mut Source, args: &Newcomer) -> Result<()> {
    let file = |path: &Option<PathBuf>| {
        path.as_deref().map(member::absolute_path).transpose().map_err(Error::msg)
    };
    let (mut size, mut id, mut host) = (args.size, args.namespace, args.host_nqn.clone());
    match source {
        Source::File { size: own, .. } => *own = size.take().or(*own),
        Source::Device { .. } => {}
        Source::Pcie { namespace, .. } => *namespace = id.take().unwrap_or(*namespace),
        Source::Nvmeof(remote) => {
            remote.namespace = id.take().unwrap_or(remote.namespace);
            if host.is_some() {
                remote.host_nqn = host.take();
                remote.keys = Keys {
                    dhchap: file(&args.dhchap_key)?,
                    dhchap_controller: file(&args.dhchap_controller_key)?,
                    tls: file(&args.tls_key)?,
                };
            }
        }
    }
    let unused =
        [("--size", size.is_some()), ("--namespace", id.is_some()), ("--host-nqn", host.is_some())];
    match unused.iter().find(|flag| flag.1) {
        Some((flag, _)) => bail!("{flag} does not apply to {source}; leave it out"),
        None => Ok(()),
    }
}

impl<'a> Joining<'a> {
    pub fn new(client: &'a Client, array: &str, args: &Newcomer) -> Result<Self> {
        for _ in 0..150 {
            if let Some(joining) = Self::attempt(client, array, args)? {
                return Ok(joining);
            }
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        bail!("the target is still trying to attach {} itself; see its log", args.device)
    }

    /// A bdev's name comes first, then the name of a member in the YAML, and then a path. `None`
    /// if the target is attaching the same device just now.
    fn attempt(client: &'a Client, array: &str, args: &Newcomer) -> Result<Option<Self>> {
        let (bdevs, report) = (client.bdevs()?, report(client)?);
        let listings = report.as_ref().map_or(&[][..], |report| &report.members);
        let by_name = report.as_ref().and_then(|report| report.listing(&args.device));
        let named = bdevs.iter().any(|bdev| bdev.name == args.device);
        if named || by_name.is_some() {
            let bdev_file =
                bdevs.iter().find(|bdev| bdev.name == args.device).and_then(|bdev| bdev.file());
            check_one_meaning(
                &args.device,
                bdev_file.or(by_name.and_then(|l| l.member.source.path())),
            )?;
        }
        let mut wanted = match by_name {
            Some(listing) => Some(listing.member.source.clone()),
            None if named => None,
            None => Some(source(&args.device)?),
        };
        let is_wanted = |other: &Source| wanted.as_ref().is_some_and(|wanted| same(wanted, other));
        let known = by_name.or_else(|| listings.iter().find(|l| is_wanted(&l.member.source)));
        let same_file = bdevs.iter().find(|bdev| {
            bdev.file().is_some_and(|path| is_wanted(&Source::Device { path: path.into() }))
        });
        let existing = match known {
            _ if named => Some(args.device.clone()),
            Some(known) => {
                Some(known.member.bdev()).filter(|name| bdevs.iter().any(|b| b.name == *name))
            }
            None => same_file.map(|bdev| bdev.name.clone()),
        };
        wanted = known.map(|known| known.member.source.clone()).or(wanted);
        let mut joining = Self {
            client,
            bdev: existing.clone().unwrap_or_default(),
            source: wanted.clone(),
            configured: known.is_some_and(|known| known.configured && known.array == array),
            attached: None,
            made: Made::default(),
            lock: None,
        };
        let (None, Some(mut source)) = (existing, wanted) else { return Ok(Some(joining)) };

        describe(&mut source, args)?;
        let taken = |name: &String| {
            let bdev = Member { name: name.clone(), source: source.clone(), columns: None }.bdev();
            bdevs.iter().any(|other| other.name == bdev)
                || listings.iter().any(|l| l.member.name == *name)
        };
        let Some(name) = known
            .map(|l| l.member.name.clone())
            .or_else(|| source.names().into_iter().find(|n| !taken(n)))
        else {
            bail!("the target has {source} already; give the name of its bdev");
        };
        let member = Member { name, source, columns: known.and_then(|known| known.member.columns) };
        if matches!(member.source, Source::Pcie { .. })
            && report.as_ref().is_some_and(|r| !r.huge_pages)
        {
            bail!(
                "this target has no huge pages, which PCIe drives need; restart it with `huge_pages: true`"
            );
        }
        joining.bdev = if by_name.is_some() { args.device.clone() } else { member.bdev() };
        joining.source = Some(member.source.clone());
        Ok(joining.attach(array, member, report.is_some())?.then_some(joining))
    }

    fn attach(&mut self, array: &str, member: Member, target_locks: bool) -> Result<bool> {
        if let Source::File { path, .. } = &member.source {
            match judge::file_to_make(&member) {
                Some(bytes) => self.make_file(path, bytes)?,
                None if !path.exists() => bail!(
                    "the target has no bdev of that name, and {} does not exist; to create it, add --size",
                    path.display()
                ),
                None => {}
            }
        }
        attach::reach(&member.source)?;
        attach::load_keys(self.client, &member)?;
        if target_locks {
            let listing = Listing::new(array, member.clone(), self.configured);
            if self.client.order(roster::HOLD, json!(listing))? == false {
                return Ok(false);
            }
        } else if let Some(path) = member.source.path() {
            self.lock = Some(Disk::lock(path, false)?);
        }
        let member = self.attached.insert(member);
        attach::attach(self.client, member)?;
        self.client.order("bdev_wait_for_examine", Value::Null).map(|_| true)
    }

    fn make_file(&mut self, path: &Path, bytes: u64) -> Result<()> {
        self.made.file(path, bytes)?;
        // Under sudo, the file must still be one that the target can open.
        let target = fs::metadata(self.client.socket())?;
        if target.uid() != machine::user() {
            for path in self.made.paths() {
                chown(path, Some(target.uid()), Some(target.gid()))?;
            }
        }
        Ok(())
    }

    /// Whether this command gave it its bdev.
    pub fn is_fresh(&self) -> bool {
        self.attached.is_some()
    }

    pub fn keep(&mut self) {
        self.attached = None;
        self.made.keep();
    }
}

impl Drop for Joining<'_> {
    fn drop(&mut self) {
        if let Some(member) = self.attached.take() {
            let _ = self.client.make(&plan::detach(&member));
            let _ = self
                .client
                .order(roster::RELEASE, json!(Release { name: member.name, forget: true }));
        }
    }
}
