//! A base bdev that we have open: checking it, claiming it, and reading what it holds.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use csraid_engine::{BLOCK_SIZE, Contents, Refusal, Severity, identify, probe_ranges};
use spdk::bdev::{self, Descriptor, Info};
use spdk::channel::{Channel, Outcome};
use spdk::module::Handle;
use spdk::task::{self, sleep, until, within};
use spdk::thread::Thread;

use super::{Csraid, log, orders};

/// The name of our module, as SPDK reports it for our bdevs and claims.
pub const MODULE: &str = "csraid";
/// A device that takes longer to return its superblocks counts as unreadable.
const PROBE_TIME: Duration = Duration::from_secs(10);
/// How long to wait for other threads to let go of a member.
const RELEASE_TIME: Duration = Duration::from_secs(5);

pub struct Member {
    pub name: String,
    pub descriptor: Arc<Descriptor>,
    pub can_flush: bool,
    pub can_unmap: bool,
    gone: AtomicBool,
    resetting: AtomicBool,
}

/// The bdev of that name or alias.
pub fn find(name: &str) -> Result<Info, Refusal> {
    match bdev::find(name) {
        Some(info) => Ok(info),
        None => refuse!(
            Incomplete,
            "there is no bdev {name:?}. Create or attach it first; bdev_get_bdevs lists those \
             that exist."
        ),
    }
}

/// Refuses a bdev that cannot be read and written in plain 4 KiB blocks.
pub fn check_format(info: &Info) -> Result<(), Refusal> {
    let (name, block) = (&info.name, BLOCK_SIZE as u64);
    if info.zoned {
        refuse!(Invalid, "{name:?} is zoned, and members are written in place. Use another bdev.");
    }
    if info.metadata_size != 0 {
        refuse!(
            Invalid,
            "{name:?} has {} bytes of metadata with each sector. Format it without metadata.",
            info.metadata_size
        );
    }
    if ![512, 4096].contains(&info.block_size) {
        refuse!(
            Invalid,
            "{name:?} has sectors of {} bytes. Format it with sectors of 512 or 4096.",
            info.block_size
        );
    }
    if !block.is_multiple_of(info.write_unit) {
        refuse!(
            Invalid,
            "{name:?} only takes writes of {} bytes, and members must take {block}. Use the bdevs \
             below it instead.",
            info.write_unit
        );
    }
    Ok(())
}

/// Refuses a bdev that another module has claimed.
pub fn check_unclaimed(info: &Info) -> Result<(), Refusal> {
    match info.owner.as_deref() {
        None | Some(MODULE) => Ok(()),
        Some(owner) => refuse!(
            InUse,
            "{:?} is claimed by the module {owner:?}. Delete what uses it, or name another bdev.",
            info.name
        ),
    }
}

/// Waits, for a while, until our claim on a bdev is gone.
pub async fn released(name: &str) {
    within(RELEASE_TIME, until(|| !is_ours(name))).await;
}

fn is_ours(name: &str) -> bool {
    bdev::find(name).is_some_and(|info| info.owner.as_deref() == Some(MODULE))
}

impl Member {
    /// Opens a bdev for reading.
    pub fn open(info: &Info) -> Result<Arc<Self>, Refusal> {
        check_format(info)?;
        let name = info.name.clone();
        let descriptor = match Descriptor::open(&name, orders::on_bdev_event) {
            Ok(descriptor) => Arc::new(descriptor),
            Err(error) => refuse!(Incomplete, "cannot open {name:?}: {error}. Attach it again."),
        };
        Ok(Arc::new(Self {
            name,
            descriptor,
            can_flush: info.can_flush,
            can_unmap: info.can_unmap,
            gone: AtomicBool::new(false),
            resetting: AtomicBool::new(false),
        }))
    }

    /// Opens a bdev as its only writer.
    pub async fn claim(name: &str) -> Result<Arc<Self>, Refusal> {
        // Other modules open a new bdev for writing while they examine it, and our own last claim
        // lasts until every thread has let go. Both pass.
        for pause in [4, 16, 64, 256, 1000, 2000, 0] {
            let info = find(name)?;
            check_unclaimed(&info)?;
            if info.owner.is_none() {
                let member = Self::open(&info)?;
                if member.descriptor.claim(Handle::of::<Csraid>()).is_ok() {
                    return Ok(member);
                }
            }
            sleep(Duration::from_millis(pause)).await;
        }
        refuse!(
            InUse,
            "{name:?} is open for writing elsewhere in this process, or has commands that have \
             not ended. Stop what uses it, and try again."
        )
    }

    /// It was hot-removed or released: nothing more is sent to it.
    pub fn retire(&self) {
        self.gone.store(true, Relaxed);
    }

    #[inline]
    pub fn is_gone(&self) -> bool {
        self.gone.load(Relaxed)
    }

    pub fn is_resetting(&self) -> bool {
        self.resetting.load(Relaxed)
    }

    pub fn channel(&self) -> Option<Channel> {
        Channel::open(&self.descriptor)
    }

    /// Resets the device, which makes its driver end the commands that hang. `from` should not
    /// be a thread whose hosts wait on those commands: they may hold all of its I/Os.
    pub fn reset(self: &Arc<Self>, from: Thread) {
        if self.resetting.swap(true, Relaxed) {
            return;
        }
        log(Severity::Warning, &self.name, "it does not answer, so it is being reset");
        let member = self.clone();
        from.send(move || {
            let channel = member.channel();
            let done = move |outcome| {
                member.resetting.store(false, Relaxed);
                if outcome != Outcome::Done {
                    let advice = "the reset failed. If I/O still hangs, delete this bdev.";
                    log(Severity::Error, &member.name, advice);
                }
            };
            match channel {
                Some(channel) => channel.reset(done),
                None => done(Outcome::Failed),
            }
        });
    }

    /// Starts reading the device's size and contents, so that several can be awaited in turn.
    pub fn probe(self: &Arc<Self>) -> impl Future<Output = (u64, Contents)> + use<> {
        let bytes = bdev::find(&self.name).map_or(0, |info| info.bytes);
        let (sender, receiver) = task::oneshot::channel();
        let member = self.clone();
        task::spawn(async move {
            let reads: Vec<_> = (probe_ranges(bytes).into_iter())
                .map(|(offset, len)| member.channel().map(|channel| channel.read(offset, len)))
                .collect();
            let mut found = vec![None; reads.len()];
            let gather = async {
                for (read, found) in reads.into_iter().zip(&mut found) {
                    if let Some(read) = read {
                        *found = read.await.ok();
                    }
                }
            };
            if within(PROBE_TIME, gather).await.is_none() && is_ours(&member.name) {
                // Or the reads would keep our claim alive for ever.
                member.reset(Thread::current());
            }
            drop(member);
            _ = sender.send(identify(bytes, &found));
        });
        async move { (bytes, receiver.await.unwrap_or(Contents::Unreadable)) }
    }
}
