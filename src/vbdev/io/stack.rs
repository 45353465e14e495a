//! What lies below a bdev, and whether a write to it can be made durable.
//!
//! SPDK has no call for this. Each stacking module names its bases in `driver_specific`, so that
//! is read. A bdev that names none there counts as the bottom of its stack.

use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use csraid_engine::{BLOCK_SIZE, Guard, Options, Refusal};
use serde_json::Value;
use spdk::bdev::{self, Info};

use crate::file::{drive, locks};
use crate::vbdev::identity::MODULE;

/// No real stack is this deep. The limit ends the walk if a module reports a cycle.
const MAX_DEPTH: usize = 16;
/// The keys under which SPDK's stacking modules name a base.
const BASE_KEYS: [&str; 5] =
    ["base_bdev", "base_bdev_name", "cache", "cache_device", "core_device"];

/// The bdevs directly below this one.
fn bases(info: &Info) -> Vec<Info> {
    let Value::Object(modules) = bdev::driver_info(&info.name) else { return Vec::new() };
    let names = modules.values().flat_map(|module| {
        let listed = module["base_bdevs_list"].as_array().into_iter().flatten();
        BASE_KEYS.iter().map(|key| &module[key]).chain(listed.map(|base| &base["name"]))
    });
    names.filter_map(Value::as_str).filter_map(bdev::find).collect()
}

/// This bdev, and all that it lies on.
fn stack(info: &Info) -> Vec<Info> {
    let mut seen = vec![info.clone()];
    let mut next = 0;
    while let Some(info) = seen.get(next) {
        let mut below = bases(info);
        below.retain(|base| seen.iter().all(|known| known.name != base.name));
        seen.append(&mut below);
        next += 1;
    }
    seen
}

/// The csraid arrays that this bdev is, or lies on. Whatever it holds was written by a host.
pub fn arrays_below(info: &Info) -> Vec<String> {
    stack(info).into_iter().filter(|info| info.module == MODULE).map(|info| info.name).collect()
}

/// The bdev that this one is the first part of, if it is that of a split.
pub fn whole_of_first_part(info: &Info) -> Option<Info> {
    let is_first = |whole: &Info| info.name == format!("{}p0", whole.name);
    bases(info).into_iter().find(is_first).filter(|_| info.module == "split")
}

/// What the addresses of a command's memory must be multiples of. 1 means that any memory will do.
pub fn memory_alignment(info: &Info) -> usize {
    let of_one = |info: &Info| match bdev::buffer_alignment(&info.name) {
        // NVMe addresses memory in words of 4 bytes, and its bdev may not say so.
        ..=4 if info.module == "nvme" => 4,
        1 => 1,
        // An aio bdev asks for its own block size, which may be less than its file system's.
        _ => BLOCK_SIZE,
    };
    stack(info).iter().map(of_one).max().unwrap_or(1)
}

/// Keeps SPDK from cutting a member's command in the middle of a block. A file system with 4 KiB
/// sectors would refuse the pieces, and a drive that emulates smaller ones would have to read first.
pub fn keep_blocks_whole(info: &Info) {
    stack(info).iter().for_each(|info| bdev::cut_at_multiples_of(&info.name, BLOCK_SIZE as u32));
}

/// Whether SPDK's aio bdev is in this stack.
pub fn has_aio(info: &Info) -> bool {
    stack(info).iter().any(|info| info.module == "aio")
}

/// The NVMe subsystems below this bdev that have a volatile cache, as `reconnect::watch` names them.
pub fn volatile_subsystems(info: &Info) -> Vec<String> {
    let mut names = Vec::new();
    for info in stack(info).iter().filter(|info| info.module == "nvme" && info.write_cache) {
        for path in bdev::driver_info(&info.name)["nvme"].as_array().into_iter().flatten() {
            let key = if path["trid"]["trtype"] == "PCIe" { "traddr" } else { "subnqn" };
            names.extend(path["trid"][key].as_str().map(str::to_owned));
        }
    }
    names
}

/// Whether each completed write to this bdev is durable with no flush.
///
/// Only our own file bdev is believed, and a split of it, which passes writes on as they are.
pub fn has_durable_writes(info: &Info) -> bool {
    match info.module.as_str() {
        "csraid_file" => bdev::driver_info(&info.name)["csraid_file"]["sync_writes"] == true,
        "split" => bases(info).first().is_some_and(has_durable_writes),
        _ => false,
    }
}

/// What keeps other heads off this bdev.
pub fn guard(info: &Info) -> Guard {
    let bottom = stack(info).into_iter().filter(|info| bases(info).is_empty());
    let locks = bottom.map(|info| locks_on(&info)).reduce(|all, one| all & one).unwrap_or(0);
    // A reservation covers a whole namespace, so a part of one takes none.
    Guard { locks, reservations: locks == 0 && info.module == "nvme" }
}

fn locks_on(info: &Info) -> u8 {
    let about = bdev::driver_info(&info.name);
    let is_private = |path: &Value| {
        path["trid"]["trtype"] == "PCIe"
            && path["ctrlr_data"]["multi_ctrlr"] == false
            && path["ns_data"]["can_share"] == false
    };
    match info.module.as_str() {
        "csraid_file" => about["csraid_file"]["locks"].as_u64().unwrap_or(0) as u8,
        "aio" => aio_file(info).map_or(0, |path| locks::flock_on_path(&path)),
        "malloc" => locks::PRIVATE,
        "nvme" if is_private(&about["nvme"][0]) => locks::PRIVATE,
        _ => 0,
    }
}

/// The path that an aio bdev has open, or the one below a split.
pub fn aio_file(info: &Info) -> Option<PathBuf> {
    match info.module.as_str() {
        "aio" => bdev::driver_info(&info.name)["aio"]["filename"].as_str().map(PathBuf::from),
        "split" => aio_file(bases(info).first()?),
        _ => None,
    }
}

/// Refuses a member that takes no writes, or on which a power cut could lose flushed ones.
pub fn check_member(member: &Info, options: &Options) -> Result<(), Refusal> {
    if !member.can_write && !options.read_only {
        refuse!(
            Invalid,
            "{:?} takes no writes. Use another bdev, or assemble read-only.",
            member.name
        );
    }
    if options.power_loss_protected || options.read_only {
        return Ok(());
    }
    match flush_problem(member, None, 0) {
        None => Ok(()),
        Some(problem) => refuse!(
            Invalid,
            "a power cut could lose completed writes on {:?}: {problem}. Or, if its cache \
             survives a power cut, set power_loss_protected with bdev_csraid_set_options.",
            member.name
        ),
    }
}

/// Refuses a member on which a power cut could tear a block, for an array with inline checksums.
pub fn check_atomic_blocks(member: &Info) -> Result<(), Refusal> {
    match stack(member).iter().find_map(tearing_problem) {
        None => Ok(()),
        Some(problem) => refuse!(
            Invalid,
            "inline_checksums needs a member that writes 4 KiB atomically, and {:?} may not: \
             {problem}. Use another member, or an array without inline_checksums.",
            member.name
        ),
    }
}

fn tearing_problem(info: &Info) -> Option<String> {
    let (name, is_whole) = (&info.name, |bytes: u32| bytes as usize >= BLOCK_SIZE);
    // Our own file bdev gives its path there too.
    let path = bdev::driver_info(name)["aio"]["filename"].as_str().map(PathBuf::from);
    let found = path.and_then(|path| path.metadata().ok());
    let drive = found.as_ref().and_then(drive::physical_sector_size);
    let own = info.block_size.max(bdev::physical_block_size(name));
    match (drive, found.map(|it| it.file_type().is_block_device())) {
        (Some(bytes), _) if !is_whole(bytes) => {
            Some(format!("Linux gives the drive under {name:?} physical sectors of {bytes} bytes"))
        }
        (Some(_), Some(true)) => None,
        _ if is_whole(own) => None,
        (_, Some(false)) => Some(format!(
            "the file {name:?} has sectors of {own} bytes, and needs `sector` or block_size 4096"
        )),
        _ => Some(format!("{name:?} has physical blocks of {own} bytes")),
    }
}

/// Why a flush of this bdev might not reach the medium, and the remedy.
///
/// `blocker` is the highest bdev above this one that takes no flush.
fn flush_problem(info: &Info, blocker: Option<&str>, depth: usize) -> Option<String> {
    // Only these two can be believed when they report no write cache. Others, such as uring, lvol
    // and raid, report none whatever lies below them.
    if !info.write_cache && [MODULE, "nvme"].contains(&info.module.as_str()) {
        return None;
    }
    let blocker = blocker.or((!info.can_flush).then_some(&info.name));
    let bases = if depth < MAX_DEPTH { bases(info) } else { Vec::new() };
    if !bases.is_empty() {
        return bases.iter().find_map(|base| flush_problem(base, blocker, depth + 1));
    }
    if let Some(blocker) = blocker {
        return Some(format!("{blocker:?} takes no flush. Use a bdev that does"));
    }
    (info.module == "nvme" && !bdev::nvme_sends_flushes()).then(|| {
        format!(
            "{:?} has a volatile write cache, and SPDK completes its flushes without sending \
             them. Call bdev_nvme_set_options with enable_flush before attaching any controller",
            info.name
        )
    })
}
