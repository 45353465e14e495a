//! Serves bdevs to the kernel's NBD devices, on the app thread. One poller has all their sockets.
//!
//! SPDK's own NBD server cannot take over a device from an earlier process, resize one, or mark one
//! read-only.
//!
//! Invariant: a bdev gets a new socket only once nothing from its last is in flight. The kernel sends
//! those requests again, and an old write must not land on top of a newer one.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io::{Error, Result};
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use spdk::activity::{self, Activity};
use spdk::bdev::{Descriptor, Event};
use spdk::dma::Buffer;
use spdk::io::Kind;
use spdk::poller::Poller;
use spdk::relay::{Fault, Relay};
use spdk::task;
use spdk::thread::{AppLocal, Thread};

use super::session::{Command, Request, Session};

/// The memory that all devices' requests may hold. More wait in their sockets.
pub const MEMORY_BYTES: usize = 64 << 20;
/// From one socket in one poll.
const REQUESTS_AT_ONCE: usize = 32;

/// A request's memory, counted. It is empty while an I/O has it.
struct Memory(Option<Buffer>, usize);

impl Memory {
    fn new(bytes: usize) -> Option<Self> {
        let held = &hub().held;
        let buffer = (held.get() + bytes <= MEMORY_BYTES).then(|| Buffer::new(bytes))??;
        held.update(|held| held + bytes);
        Some(Self(Some(buffer), bytes))
    }
}

impl Deref for Memory {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.as_deref().unwrap_or_default()
    }
}

impl DerefMut for Memory {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.0.as_deref_mut().unwrap_or_default()
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        hub().held.update(|held| held - self.1);
    }
}

/// What other threads can see of a served bdev.
#[derive(Default)]
struct Flags {
    has_socket: AtomicBool,
    is_gone: AtomicBool,
}

struct Served {
    id: u64,
    descriptor: Arc<Descriptor>,
    relay: Relay,
    flags: Arc<Flags>,
    session: RefCell<Option<Session<Memory>>>,
    in_flight: Cell<usize>,
    /// No more requests are taken from the socket.
    is_draining: Cell<bool>,
    is_closing: Cell<bool>,
}

#[derive(Default)]
struct Hub {
    served: RefCell<BTreeMap<u64, Rc<Served>>>,
    /// Those with work that their sockets will not tell of.
    busy: RefCell<BTreeSet<u64>>,
    /// An epoll set and its poller, while anything is served.
    sockets: RefCell<Option<(OwnedFd, Poller)>>,
    held: Cell<usize>,
}

fn hub() -> &'static Hub {
    static HUB: AppLocal<Hub> = AppLocal::new();
    HUB.get()
}

impl Hub {
    fn watch(&self, socket: &UnixStream, id: u64) -> Result<()> {
        let check = |result| if result < 0 { Err(Error::last_os_error()) } else { Ok(result) };
        let sockets = &mut *self.sockets.borrow_mut();
        let (set, _) = match sockets {
            Some(sockets) => sockets,
            None => {
                // SAFETY: the descriptor that the call makes has no other owner.
                let set = unsafe {
                    OwnedFd::from_raw_fd(check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?)
                };
                let fd = set.as_raw_fd();
                sockets.insert((
                    set,
                    Poller::new(c"csraid_nbd", Duration::ZERO, move || hub().poll(fd)),
                ))
            }
        };
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: id };
        // SAFETY: both descriptors are open. The socket leaves the set when it is closed.
        check(unsafe {
            libc::epoll_ctl(set.as_raw_fd(), libc::EPOLL_CTL_ADD, socket.as_raw_fd(), &mut event)
        })
        .map(drop)
    }

    fn poll(&self, set: i32) -> bool {
        let mut events = [libc::epoll_event { events: 0, u64: 0 }; 32];
        // SAFETY: the poller is dropped with the set, and the call is given the array's length.
        let count = unsafe { libc::epoll_wait(set, events.as_mut_ptr(), events.len() as i32, 0) };
        let mut due = self.busy.take();
        due.extend(events.iter().take(count.max(0) as usize).map(|event| event.u64));
        for id in &due {
            activity::note(Activity::Load);
            let served = self.served.borrow().get(id).cloned();
            served.inspect(Served::advance);
        }
        !due.is_empty()
    }
}

impl Served {
    fn advance(self: &Rc<Self>) {
        let mut slot = self.session.borrow_mut();
        if let Some(session) = &mut *slot {
            for _ in (0..REQUESTS_AT_ONCE).take_while(|_| !self.is_draining.get()) {
                match session.receive(Memory::new) {
                    Ok(Some(request)) => {
                        self.in_flight.update(|count| count + 1);
                        task::spawn(self.clone().carry_out(request));
                    }
                    Ok(None) => break,
                    Err(_) => self.is_draining.set(true),
                }
            }
            let sent = session.send().inspect_err(|_| self.is_draining.set(true));
            let (is_stuck, is_draining) = (matches!(sent, Ok(false)), self.is_draining.get());
            if is_stuck || (session.is_receiving() && !is_draining) {
                hub().busy.borrow_mut().insert(self.id);
            }
            if is_stuck || !is_draining || self.in_flight.get() > 0 {
                return;
            }
        }
        *slot = None;
        self.flags.is_gone.store(self.is_closing.get(), Ordering::Release);
        self.flags.has_socket.store(false, Ordering::Release);
        if self.is_closing.get() {
            hub().served.borrow_mut().remove(&self.id);
        }
        if hub().served.borrow().is_empty() {
            hub().sockets.take();
        }
    }

    async fn carry_out(self: Rc<Self>, mut request: Request<Memory>) {
        let Request { command, offset, len, .. } = request;
        let done = match (command, &mut request.memory) {
            (Command::Read | Command::Write, Some(Memory(memory, _))) => {
                let kind = if command == Command::Read { Kind::Read } else { Kind::Write };
                let buffer = memory.take().expect("a request comes with its buffer");
                let (buffer, done) = self.relay.transfer(kind, offset, buffer).await;
                *memory = Some(buffer);
                done
            }
            (Command::Trim, _) if len > 0 => self.relay.unmap(offset, len).await,
            (Command::WriteZeroes, _) if len > 0 => self.relay.write_zeroes(offset, len).await,
            // Every write that has been answered is durable.
            (Command::Flush, _) => Ok(()),
            _ => Err(Fault::INVALID),
        };
        let error = match done {
            Ok(()) => 0,
            Err(Fault::INVALID) => libc::EINVAL,
            Err(Fault::NO_SPACE) => libc::ENOSPC,
            Err(Fault::WRITE_PROTECTED) => libc::EPERM,
            Err(_) => libc::EIO,
        };
        self.session
            .borrow_mut()
            .as_mut()
            .expect("it outlasts its requests")
            .answer(request, error);
        self.in_flight.update(|count| count - 1);
        hub().busy.borrow_mut().insert(self.id);
        activity::note(Activity::Load);
    }

    /// What is in flight is answered first.
    fn close(self: &Rc<Self>) {
        self.is_closing.set(true);
        self.is_draining.set(true);
        self.advance();
    }
}

fn on_event(bdev: &str, event: Event) {
    let all: Vec<_> = hub().served.borrow().values().cloned().collect();
    if let Event::Removed = event {
        all.iter().filter(|it| it.descriptor.name_and_size().0 == bdev).for_each(Served::close);
    }
}

fn on_app_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, result) = mpsc::channel();
    Thread::app().send(move || _ = sender.send(work()));
    result.recv().expect("SPDK runs until this thread stops it")
}

/// An open bdev, for a thread that is not SPDK's. Dropping it closes the bdev.
pub struct Server {
    id: u64,
    flags: Arc<Flags>,
}

impl Server {
    pub fn open(bdev: String) -> Result<Self> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        on_app_thread(move || {
            let descriptor = Arc::new(Descriptor::open_as(&bdev, true, on_event)?);
            let relay = Relay::open(&descriptor).ok_or(Error::from_raw_os_error(libc::ENOMEM))?;
            let (id, flags) = (LAST_ID.fetch_add(1, Ordering::Relaxed), Arc::<Flags>::default());
            let (session, in_flight, is_draining, is_closing) = Default::default();
            let served = Served {
                id,
                descriptor,
                relay,
                flags: flags.clone(),
                session,
                in_flight,
                is_draining,
                is_closing,
            };
            hub().served.borrow_mut().insert(id, Rc::new(served));
            Ok(Self { id, flags })
        })
    }

    /// The bdev has been removed.
    pub fn is_gone(&self) -> bool {
        self.flags.is_gone.load(Ordering::Acquire)
    }

    pub fn has_socket(&self) -> bool {
        self.flags.has_socket.load(Ordering::Acquire)
    }

    /// For one that has no socket. Returns the kernel's end of a new one.
    pub fn listen(&self) -> Result<UnixStream> {
        let ((ours, theirs), id) = (UnixStream::pair()?, self.id);
        on_app_thread(move || {
            let served =
                hub().served.borrow().get(&id).cloned().filter(|it| it.session.borrow().is_none());
            let served = served.ok_or(Error::from_raw_os_error(libc::ENODEV))?;
            hub().watch(&ours, id)?;
            served.session.replace(Some(Session::new(ours)?));
            served.is_draining.set(false);
            served.flags.has_socket.store(true, Ordering::Release);
            Ok(theirs)
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let id = self.id;
        on_app_thread(move || {
            let served = hub().served.borrow().get(&id).cloned();
            served.inspect(Served::close);
        });
    }
}
