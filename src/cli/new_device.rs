//! Turns the device that `add`, `replace` or `reshape` names into a bdev of the target.
//!
//! Unless `keep` is called, dropping a [`NewBdev`] undoes that: the bdev is detached, its lock is
//! released, and a file that was created is deleted.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Error, Result, bail};

use super::args::Joining;
use crate::serve::client::{Bdev, Client};
use crate::serve::config::values;
use crate::serve::created::CreatedPaths;
use crate::serve::disk::{self, Disk};
use crate::serve::inventory::{MemberInfo, Release, TargetInfo};
use crate::serve::member::{self, Keys, Member, Remote, Source};
use crate::serve::{attach, os, plan};

pub struct NewBdev<'a> {
    client: &'a Client,
    pub bdev: String,
    /// `None` if it was named as an existing bdev, which is not in the target's inventory.
    pub source: Option<Source>,
    /// The YAML already lists it under this array.
    pub configured: bool,
    /// The member to detach on drop: set if this command attached it, and cleared by `keep`.
    attached: Option<Member>,
    created: CreatedPaths,
    /// Only `csraid serve` locks members. With any other target, the command holds the lock itself.
    lock: Option<Disk>,
}

/// Parses a path, a PCI address or an NVMe-oF URL.
pub fn parse_source(text: &str) -> Result<Source> {
    let parse = || match values::member_kind(text) {
        "nvmeof" => {
            values::remote(text).map(|remote| Source::Nvmeof(Remote { namespace: 1, ..remote }))
        }
        "pcie" => values::pci_address(text).map(|address| Source::Pcie { address, namespace: 1 }),
        kind => member::absolute_path(Path::new(text)).map(|path| {
            // A mistyped device must not become a file in /dev.
            if kind == "device" && !path.is_file() {
                Source::Device { path }
            } else {
                Source::from_path(path)
            }
        }),
    };
    parse().map_err(Error::msg)
}

/// Refuses a name that means one file to the target, `theirs`, and another in the current folder.
/// The device is about to be overwritten, so a guess will not do.
fn check_unambiguous(name: &str, theirs: Option<&Path>) -> Result<()> {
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

/// Applies `--size`, `--namespace`, `--host-nqn` and the keys, and refuses any that does not apply.
fn apply_flags(source: &mut Source, args: &Joining) -> Result<()> {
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

impl<'a> NewBdev<'a> {
    /// Waits for up to 30 seconds while the target itself is attaching the same device.
    pub fn new(client: &'a Client, array: &str, device: &str, args: &Joining) -> Result<Self> {
        for _ in 0..150 {
            if let Some(new) = Self::try_new(client, array, device, args)? {
                return Ok(new);
            }
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        bail!("the target is still trying to attach {device} itself; see its log")
    }

    /// The argument is tried as a bdev's name, then as the name of a member in the YAML, and then
    /// as a path or address. `None` if it is to be tried again, as when the target is attaching the
    /// same device just now.
    fn try_new(
        client: &'a Client,
        array: &str,
        device: &str,
        args: &Joining,
    ) -> Result<Option<Self>> {
        let (bdevs, target) = (client.bdevs()?, client.target_info()?);
        let infos = target.as_ref().map_or(&[][..], |target| &target.members);
        let by_name = target.as_ref().and_then(|target| target.member_info(device));
        let named = bdevs.iter().any(|bdev| bdev.name == device);
        if named || by_name.is_some() {
            let bdev_file =
                bdevs.iter().find(|bdev| bdev.name == device).and_then(|bdev| bdev.file());
            check_unambiguous(
                device,
                bdev_file.or(by_name.and_then(|info| info.member.source.path())),
            )?;
        }
        let mut requested = match by_name {
            Some(info) => Some(info.member.source.clone()),
            None if named => None,
            None => Some(parse_source(device)?),
        };
        let is_requested = |other: &Source| {
            requested.as_ref().is_some_and(|requested| requested.same_device(other))
        };
        let known = by_name.or_else(|| infos.iter().find(|info| is_requested(&info.member.source)));
        let same_file = bdevs.iter().find(|bdev| {
            bdev.file().is_some_and(|path| is_requested(&Source::Device { path: path.into() }))
        });
        let existing = match known {
            _ if named => Some(device.to_owned()),
            Some(known) => {
                Some(known.member.bdev()).filter(|name| bdevs.iter().any(|b| b.name == *name))
            }
            None => same_file.map(|bdev| bdev.name.clone()),
        };
        // Only a new bdev takes writes again. It reads what is really on the medium.
        let is_spent = |bdev: &Bdev| bdev.has_failed_sync() && !bdev.claimed;
        if let Some(MemberInfo { member, .. }) = known
            && bdevs.iter().any(|bdev| bdev.name == member.bdev() && is_spent(bdev))
        {
            client.send(&plan::detach(member))?;
            client.release_member(&Release {
                name: member.name.clone(),
                forget: false,
                has_left: false,
            })?;
            return Ok(None);
        }
        requested = known.map(|known| known.member.source.clone()).or(requested);
        let mut new = Self {
            client,
            bdev: existing.clone().unwrap_or_default(),
            source: requested.clone(),
            configured: known.is_some_and(|known| known.configured && known.array == array),
            attached: None,
            created: CreatedPaths::default(),
            lock: None,
        };
        let (None, Some(mut source)) = (existing, requested) else { return Ok(Some(new)) };

        apply_flags(&mut source, args)?;
        let taken = |name: &String| {
            let bdev = Member { name: name.clone(), source: source.clone(), columns: None }.bdev();
            bdevs.iter().any(|other| other.name == bdev)
                || infos.iter().any(|info| info.member.name == *name)
        };
        let Some(name) = known
            .map(|info| info.member.name.clone())
            .or_else(|| source.candidate_names().into_iter().find(|n| !taken(n)))
        else {
            bail!("the target has {source} already; give the name of its bdev");
        };
        let member = Member { name, source, columns: known.and_then(|known| known.member.columns) };
        if matches!(member.source, Source::Pcie { .. })
            && target.as_ref().is_some_and(|r| !r.huge_pages)
        {
            bail!(
                "this target has no huge pages, which PCIe drives need; restart it with `huge_pages: true`"
            );
        }
        new.bdev = if by_name.is_some() { device.to_owned() } else { member.bdev() };
        new.source = Some(member.source.clone());
        Ok(new.attach(array, member, target.as_ref())?.then_some(new))
    }

    /// Returns false, having attached nothing, if the target has got there first.
    fn attach(&mut self, array: &str, member: Member, target: Option<&TargetInfo>) -> Result<bool> {
        if let Source::File { path, .. } = &member.source {
            match member.size_to_create() {
                Some(bytes) => self.create_file(path, bytes)?,
                None if !path.exists() => bail!(
                    "the target has no bdev of that name, and {} does not exist; to create it, add --size",
                    path.display()
                ),
                None => {}
            }
        }
        attach::check_reachable(&member.source)?;
        attach::load_keys(self.client, &member)?;
        if target.is_some() {
            let info = MemberInfo::new(array, member.clone(), self.configured);
            if !self.client.hold_member(&info)? {
                return Ok(false);
            }
        } else if let Some(path) = member.source.path() {
            self.lock = Some(Disk::lock(path, false)?);
        }
        let member = self.attached.insert(member);
        attach::attach(self.client, member, target.map(|it| it.files).unwrap_or_default())?;
        self.client.wait_for_examine().map(|()| true)
    }

    fn create_file(&mut self, path: &Path, bytes: u64) -> Result<()> {
        self.created.create_file(path, bytes)?;
        // Under sudo, the file must still be one that the target can open.
        let target = fs::metadata(self.client.socket())?;
        if target.uid() != os::user() {
            for path in self.created.paths() {
                chown(path, Some(target.uid()), Some(target.gid()))?;
            }
        }
        Ok(())
    }

    /// Whether this command created its bdev.
    pub fn was_attached_here(&self) -> bool {
        self.attached.is_some()
    }

    pub fn keep(&mut self) {
        self.attached = None;
        self.created.keep();
    }
}

impl Drop for NewBdev<'_> {
    fn drop(&mut self) {
        if let Some(member) = self.attached.take() {
            let _ = self.client.send(&plan::detach(&member));
            let _ = self.client.release_member(&Release {
                name: member.name,
                forget: true,
                has_left: false,
            });
        }
    }
}
