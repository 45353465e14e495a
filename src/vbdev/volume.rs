//! The array's bdev: what happens to a host's I/O.
//!
//! - A request goes to this thread's port, and its member reads go out, before `submit` returns.
//!   It completes from the last member's callback, or else from the channel's poller.
//! - The bdev outlives an engine that fails. Requests fail until another has started.

use std::cell::{Cell, RefCell};
use std::ffi::CStr;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use csraid_engine::{self as engine, Driven, Request, RequestError, RequestKind, Severity, Uuid};
use serde_json::Value;
use spdk::io::{Io, Kind, Queue, Status};
use spdk::poller::Poller;
use spdk::task;
use spdk::thread::Thread;
use spdk::vbdev::Backend;

use super::driver::{Driver, Part, Table};
use super::{Csraid, config, log, registry, status, workers};

/// Requests that one thread has in the engine at once. More wait in its channel.
const PORT_DEPTH: usize = 256;

/// A started engine, and its members.
pub type Engine = (Arc<engine::Array>, Arc<Table>);

pub struct Volume {
    uuid: Uuid,
    engine: Mutex<Option<Engine>>,
    /// Rises when `engine` changes.
    version: AtomicU64,
}

impl Volume {
    pub fn new(uuid: Uuid, engine: Engine) -> Self {
        Self { uuid, engine: Mutex::new(Some(engine)), version: AtomicU64::new(0) }
    }

    pub fn serve(&self, engine: Option<Engine>) {
        *self.engine.lock().unwrap_or_else(PoisonError::into_inner) = engine;
        self.version.fetch_add(1, Ordering::Release);
    }
}

struct Port {
    engine: engine::Port,
    /// Submitted, and not yet completed to the host.
    requests: usize,
}

impl Part for Port {
    #[inline]
    fn engine(&mut self) -> &mut impl Driven {
        &mut self.engine
    }

    #[inline]
    fn after_completion(port: &Rc<Driver<Self>>) {
        complete_finished(port);
    }
}

/// Returns whether any request had finished.
#[inline]
fn complete_finished(driver: &Driver<Port>) -> bool {
    // A host's callback may submit a read of unwritten blocks, which finishes at once. Without a
    // bound, that would never return to the reactor.
    for done in 0..PORT_DEPTH {
        let mut port = driver.part();
        let Some((tag, result)) = port.engine.next_finished() else { return done > 0 };
        port.requests -= 1;
        drop(port);
        // SAFETY: `start` gave up this I/O for its tag, and the port hands each tag back once.
        unsafe { Io::from_tag(tag) }.complete(match result {
            Ok(()) => Status::Success,
            Err(RequestError::Media) => Status::MediaError,
            Err(RequestError::ReadOnly) => Status::WriteProtected,
            Err(RequestError::Invalid) => Status::Invalid,
            Err(RequestError::Failed) => Status::Failed,
        });
    }
    true
}

/// One thread's state.
struct Local {
    volume: Arc<Volume>,
    version: Cell<u64>,
    port: RefCell<Option<Rc<Driver<Port>>>>,
    /// Requests that wait for room in the port, or for the next engine's port.
    waiting: Queue,
}

pub struct Channel {
    local: Rc<Local>,
    _poller: Poller,
}

impl Local {
    #[inline]
    fn is_current(&self) -> bool {
        self.version.get() == self.volume.version.load(Ordering::Acquire)
    }

    /// Takes a port of the present engine, if there is one. Returns false if memory ran out.
    #[cold]
    fn connect(&self) -> bool {
        self.version.set(self.volume.version.load(Ordering::Acquire));
        self.port.take();
        let engine = self.volume.engine.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let Some((array, table)) = engine else { return true };
        engine::Port::new(&array, PORT_DEPTH)
            .map(|engine| {
                self.port.replace(Some(Driver::new(Port { engine, requests: 0 }, &table)))
            })
            .inspect_err(|refusal| log(Severity::Error, array.name(), &refusal.message))
            .is_ok()
    }

    /// Starts an I/O, or gives it back if it must wait.
    #[inline]
    fn start(&self, io: Io) -> Result<(), Io> {
        if !self.is_current() {
            return Err(io);
        }
        let driver = self.port.borrow();
        let (first_block, blocks) = io.range();
        let (kind, driver) = match (io.kind(), &*driver) {
            (Some(Kind::Read), Some(driver)) => (RequestKind::Read, driver),
            (Some(Kind::Write), Some(driver)) => (RequestKind::Write, driver),
            (Some(Kind::WriteZeroes), Some(driver)) => (RequestKind::WriteZeroes, driver),
            (Some(Kind::Unmap), Some(driver)) => (RequestKind::Unmap, driver),
            (kind, driver) => {
                finish_without_engine(io, kind, driver.is_some());
                return Ok(());
            }
        };
        let Some(mut port) = driver.try_part() else { return Err(io) };
        let (vectors, vector_count) = match kind {
            RequestKind::Read | RequestKind::Write => io.vectors(),
            RequestKind::WriteZeroes | RequestKind::Unmap => (std::ptr::dangling(), 0),
        };
        let (tag, vectors) = (io.tag(), vectors.cast());
        let request = Request { tag, kind, first_block, blocks, vectors, vector_count };
        // SAFETY: SPDK keeps an I/O's vectors and memory in place until it is completed.
        if unsafe { port.engine.submit(request) }.is_err() {
            return Err(io);
        }
        port.requests += 1;
        driver.issue(&mut port);
        Ok(())
    }

    fn poll(&self) -> bool {
        let (mut worked, mut idle) = (false, true);
        if let Some(driver) = &*self.port.borrow() {
            if driver.part().requests == 0 {
                driver.follow_table();
            } else {
                worked = driver.poll() | complete_finished(driver);
                idle = false;
            }
        }
        if idle && !self.is_current() {
            self.connect();
        }
        if self.waiting.is_empty() { worked } else { self.start_waiting() || worked }
    }

    fn start_waiting(&self) -> bool {
        for started in 0..PORT_DEPTH {
            let Some(io) = self.waiting.pop_front() else { break };
            if let Err(io) = self.start(io) {
                self.waiting.push_front(io);
                return started > 0;
            }
        }
        true
    }
}

fn finish_without_engine(io: Io, kind: Option<Kind>, running: bool) {
    match kind {
        // Every completed write is durable already.
        Some(Kind::Flush) if running => io.complete(Status::Success),
        // SPDK holds new I/O back meanwhile. A write cannot be called off half-way, so a reset
        // waits for what is in flight; the member time-out bounds that.
        Some(Kind::Reset) => task::spawn(async {
            while io.bdev_queue_depth().await != Some(0) {
                task::sleep(Duration::from_millis(1)).await;
            }
            io.complete(Status::Success);
        }),
        _ => io.complete(Status::Failed),
    }
}

impl Backend for Volume {
    type Module = Csraid;
    type Channel = Channel;
    const PRODUCT: &CStr = c"csraid Volume";

    fn open_channel(self: &Arc<Self>) -> Option<Channel> {
        workers::note_host();
        let local = Rc::new(Local {
            volume: self.clone(),
            version: Cell::new(0),
            port: RefCell::new(None),
            waiting: Queue::default(),
        });
        local.connect().then(|| {
            let polled = local.clone();
            let _poller = Poller::new(c"csraid_port", Duration::ZERO, move || polled.poll());
            Channel { local, _poller }
        })
    }

    #[inline]
    fn submit(channel: &Channel, io: Io) {
        let local = &*channel.local;
        if let Err(io) = if local.waiting.is_empty() { local.start(io) } else { Err(io) } {
            local.waiting.push_back(io);
        }
    }

    fn info(&self) -> Value {
        let array = (Thread::current() == Thread::app()).then(|| registry().by_uuid(self.uuid));
        serde_json::to_value(array.flatten().map(|array| status::of(&array))).unwrap_or_default()
    }

    fn config(&self) -> Vec<Value> {
        registry().by_uuid(self.uuid).iter().map(|array| config::for_bdev(array)).collect()
    }

    async fn destruct(&self) {
        if let Some(array) = registry().by_uuid(self.uuid) {
            array.stop().await;
        }
    }
}
