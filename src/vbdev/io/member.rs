//! A base bdev that we have open: checking it, claiming it, and reading what it holds.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use csraid_engine::{BLOCK_SIZE, Contents, Guard, Refusal, Severity, identify, probe_ranges};
use spdk::bdev::{self, Descriptor, Info};
use spdk::channel::{Channel, Outcome};
use spdk::module::Handle;
use spdk::task::{self, sleep, until, within};
use spdk::thread::Thread;

use super::callbacks::OnBdevEvent;
use super::stack;
use crate::file::free_bytes;
use crate::vbdev::identity::{Csraid, MODULE};
use crate::vbdev::log::log;

/// A device that takes longer to return its superblocks counts as unreadable.
const PROBE_TIMEOUT: Duration = Duration::from_secs(10);
/// SPDK cuts a longer read up, and until a bdev is claimed it may do so in the middle of a block.
const READ_BYTES: usize = 128 << 10;
/// How long to wait for other threads to close their channels to a member.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after each failed attempt at a claim, in milliseconds.
const CLAIM_BACKOFF_MS: [u64; 7] = [4, 16, 64, 256, 1000, 2000, 0];

/// A file system with fewer free bytes than this may refuse one of the engine's writes.
const NEARLY_FULL: u64 = 1 << 20;

/// The descriptor closes, and any claim ends, when the last thread drops its reference.
pub struct Member {
    pub name: String,
    pub descriptor: Arc<Descriptor>,
    pub can_flush: bool,
    pub can_unmap: bool,
    pub durable_writes: bool,
    pub guard: Guard,
    /// See [`stack::memory_alignment`].
    pub memory_alignment: usize,
    /// See [`stack::volatile_subsystems`].
    pub volatile_subsystems: Vec<String>,
    has_aio: bool,
    aio_file: Option<PathBuf>,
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

/// A bdev's own name, given that or an alias. The name of an absent bdev is returned as it is.
pub fn canonical_name(given: &str) -> String {
    bdev::find(given).map_or_else(|| given.into(), |info| info.name)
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

/// Waits until our claim on a bdev has ended, for [`RELEASE_TIMEOUT`] at most.
pub async fn wait_for_release(name: &str) {
    within(RELEASE_TIMEOUT, until(|| !is_claimed_by_us(name))).await;
}

fn is_claimed_by_us(name: &str) -> bool {
    bdev::find(name).is_some_and(|info| info.owner.as_deref() == Some(MODULE))
}

impl Member {
    /// An aio bdev reports a write that ran out of space part of the way as a plain failure.
    #[cold]
    pub fn is_aio_file_out_of_space(&self) -> bool {
        let file = self.aio_file.as_ref().filter(|path| path.is_file());
        file.and_then(|path| free_bytes(path)).is_some_and(|free| free < NEARLY_FULL)
    }

    /// Opens a bdev for reading.
    pub fn open(info: &Info, on_event: OnBdevEvent) -> Result<Arc<Self>, Refusal> {
        check_format(info)?;
        let name = info.name.clone();
        let descriptor = match Descriptor::open(&name, on_event) {
            Ok(descriptor) => Arc::new(descriptor),
            Err(error) => refuse!(Incomplete, "cannot open {name:?}: {error}. Attach it again."),
        };
        Ok(Arc::new(Self {
            name,
            descriptor,
            can_flush: info.can_flush,
            can_unmap: info.can_unmap,
            durable_writes: stack::has_durable_writes(info),
            guard: stack::guard(info),
            memory_alignment: stack::memory_alignment(info),
            volatile_subsystems: stack::volatile_subsystems(info),
            has_aio: stack::has_aio(info),
            aio_file: stack::aio_file(info),
            gone: AtomicBool::new(false),
            resetting: AtomicBool::new(false),
        }))
    }

    /// Opens a bdev that is to be imported, and keeps writers out of it.
    pub fn open_as_source(info: &Info, on_event: OnBdevEvent) -> Result<Arc<Self>, Refusal> {
        // How it must be written is no matter.
        let source = Self::open(&Info { write_unit: 1, zoned: false, ..info.clone() }, on_event)?;
        if source.descriptor.shut_out_writers(Handle::of::<Csraid>()).is_err() {
            let name = &info.name;
            refuse!(
                InUse,
                "the source {name:?} is claimed or open for writing elsewhere in this process. Stop \
                 what uses it."
            );
        }
        Ok(source)
    }

    /// Opens a bdev as its only writer.
    pub async fn claim(name: &str, on_event: OnBdevEvent) -> Result<Arc<Self>, Refusal> {
        // Other modules open a new bdev for writing while they examine it, and an earlier claim of
        // ours lasts until every thread has closed its channel. Both end soon, so retry.
        for pause in CLAIM_BACKOFF_MS {
            let info = find(name)?;
            check_unclaimed(&info)?;
            if info.owner.is_none() {
                let member = Self::open(&info, on_event)?;
                if member.descriptor.claim(Handle::of::<Csraid>()).is_ok() {
                    stack::keep_blocks_whole(&info);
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
    pub fn mark_gone(&self) {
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

    /// Resets the device, which makes its driver complete the commands that hang.
    ///
    /// The reset is submitted on the thread `from`, and needs a `bdev_io` there. So that should not
    /// be a thread with hosts on it, whose stuck requests may hold them all.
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

    /// After an error: has an aio bdev find out whether its device has been unplugged. Linux fails
    /// a write to such a device for lack of space, and the bdev hot-removes itself only on a read.
    pub fn check_presence(&self) {
        if self.has_aio {
            drop(self.read(0..BLOCK_SIZE as u64));
        }
    }

    /// Starts a read at once, whether or not the future is polled. `None` if any of it fails.
    fn read(&self, range: Range<u64>) -> impl Future<Output = Option<Vec<u8>>> + use<> {
        let start = |offset: u64| {
            Some(self.channel()?.read(offset, READ_BYTES.min((range.end - offset) as usize)))
        };
        let pieces: Vec<_> = range.clone().step_by(READ_BYTES).map(start).collect();
        async move {
            let mut data = Some(Vec::new());
            // All are awaited, so that one that hangs is noticed.
            for piece in pieces {
                let piece = piece?.await.ok();
                data = data.zip(piece).map(|(mut data, piece)| {
                    data.extend(piece);
                    data
                });
            }
            data
        }
    }

    /// The result of some reads, or `None` if they hang.
    async fn in_time<T>(self: &Arc<Self>, reads: impl Future<Output = T>) -> Option<T> {
        let result = within(PROBE_TIMEOUT, reads).await;
        if result.is_none() && is_claimed_by_us(&self.name) {
            // The hung reads hold the descriptor, and so the claim, until they complete.
            self.reset(Thread::current());
        }
        result
    }

    /// `None` if the read fails or hangs.
    pub async fn read_in_time(self: &Arc<Self>, range: Range<u64>) -> Option<Vec<u8>> {
        self.in_time(self.read(range)).await.flatten()
    }

    /// Reads the device's size in bytes, and what it holds. The reads start whether or not the
    /// future is polled, so several devices can be probed in parallel and awaited one by one.
    pub fn probe(self: &Arc<Self>) -> impl Future<Output = (u64, Contents)> + use<> {
        let bytes = bdev::find(&self.name).map_or(0, |info| info.bytes);
        let (sender, receiver) = task::oneshot::channel();
        let member = self.clone();
        task::spawn(async move {
            let reads: Vec<_> = (probe_ranges(bytes).into_iter())
                .map(|(offset, len)| member.read(offset..offset + len as u64))
                .collect();
            let mut found = vec![None; reads.len()];
            let gather = async {
                for (read, found) in reads.into_iter().zip(&mut found) {
                    *found = read.await;
                }
            };
            member.in_time(gather).await;
            drop(member);
            _ = sender.send(identify(bytes, &found));
        });
        async move { (bytes, receiver.await.unwrap_or(Contents::Unreadable)) }
    }
}
