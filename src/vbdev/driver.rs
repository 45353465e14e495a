//! Carries the commands of one control, lane or port to the members, and the results back.
//!
//! - Every accepted command completes exactly once, and keeps its driver and link alive till then.
//! - SPDK may call back from inside a submit. A result that finds the engine borrowed is put off.
//! - A command takes no lock, allocation or message, unless SPDK's pool of I/Os has run dry.

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use csraid_engine::{Command, DeviceId, Driven, IoError, MAX_DEVICES, Micros, Op, Severity, Token};
use spdk::channel::{
    Channel, Completion, Operation, Outcome, Refused, Transfer, WaitEntry, Waiter,
};
use spdk::clock;
use spdk::thread::Thread;

use super::log;
use super::member::Member;

/// With fewer commands than this outstanding, a dry pool is not waited for: see `relay`.
const RELAY_BELOW: usize = 16;
/// The engine sends an aborted command again. A device that aborts for this long has failed.
const ABORT_PATIENCE: Micros = 30_000_000;
/// A drive that is pulled fails its commands before SPDK announces that it is gone. Its first
/// failures wait this long for that news, since only a member that was gone rejoins by itself.
const REMOVAL_NOTICE: Micros = 250_000;
/// They wait only this often, so that a drive with many bad sectors is not slowed.
const NOTICE_PERIOD: Micros = 10_000_000;

/// The members of one start of an array, by id, for every thread.
pub struct Table {
    members: Mutex<[Option<Arc<Member>>; MAX_DEVICES]>,
    /// Rises with each change, so that a driver can tell with one load that nothing has.
    version: AtomicU64,
    /// A thread of ours, on which no host submits.
    pub helper: Thread,
}

impl Table {
    pub fn new(helper: Thread) -> Self {
        let members = Mutex::new([const { None }; MAX_DEVICES]);
        Self { members, version: AtomicU64::new(1), helper }
    }

    pub fn set(&self, id: DeviceId, member: Option<Arc<Member>>) {
        self.members.lock().unwrap_or_else(PoisonError::into_inner)[usize::from(id.0)] = member;
        self.version.fetch_add(1, Ordering::Release);
    }
}

/// What a driver drives.
pub trait Part: Sized + 'static {
    fn engine(&mut self) -> &mut impl Driven;
    /// Runs in a member's callback, once the engine has the result.
    fn after_completion(_: &Rc<Driver<Self>>) {}
}

/// This thread's way to one member.
struct Link {
    member: Arc<Member>,
    channel: Option<Channel>,
    aborting_since: Cell<Option<Micros>>,
    failing_since: Cell<Option<Micros>>,
}

impl Link {
    fn new(member: &Arc<Member>) -> Self {
        let channel = member.channel();
        if channel.is_none() {
            let advice = "a thread got no I/O channel for it. If the device is sound, enlarge \
                          SPDK's pools with iobuf_set_options and bdev_set_options.";
            log(Severity::Warning, &member.name, advice);
        }
        let (aborting_since, failing_since) = Default::default();
        Self { member: member.clone(), channel, aborting_since, failing_since }
    }

    /// Until when a failure that comes now is to be held back, if at all.
    #[cold]
    fn await_notice(&self) -> Option<Micros> {
        let now = clock::now();
        let recent = self.failing_since.get().filter(|since| now < since + NOTICE_PERIOD);
        let since = recent.unwrap_or(now);
        self.failing_since.set(Some(since));
        Some(since + REMOVAL_NOTICE).filter(|until| now < *until)
    }

    #[inline]
    fn judge(&self, outcome: Outcome) -> Result<(), IoError> {
        if outcome == Outcome::Done {
            self.aborting_since.set(None);
            return Ok(());
        }
        if self.member.is_gone() {
            return Err(IoError::Gone);
        }
        // Bdevs that stack on others report their base's aborts as plain failures.
        if outcome == Outcome::Failed && !self.member.is_resetting() {
            return Err(IoError::Failed);
        }
        let since = self.aborting_since.get().unwrap_or_else(clock::now);
        self.aborting_since.set(Some(since));
        let patient = clock::now().saturating_sub(since) < ABORT_PATIENCE;
        Err(if patient { IoError::Aborted } else { IoError::Failed })
    }
}

/// What an outstanding command keeps alive.
struct Hold<P: Part> {
    driver: Rc<Driver<P>>,
    link: Rc<Link>,
}

/// A command that failed, perhaps because its member is on its way out.
struct Doubt {
    token: Token,
    link: Rc<Link>,
    until: Micros,
}

/// The context of the command with this token.
struct Slot<P: Part> {
    token: Token,
    hold: Cell<Option<Hold<P>>>,
}

impl<P: Part> Completion for Slot<P> {
    #[inline]
    unsafe fn complete(this: *const Self, outcome: Outcome) {
        // SAFETY: the slot is in a driver that its own hold keeps alive.
        let (token, hold) = unsafe { ((*this).token, (*this).hold.take()) };
        let Hold { driver, link } = hold.expect("a command completes once");
        driver.outstanding.set(driver.outstanding.get() - 1);
        let result = link.judge(outcome);
        if result == Err(IoError::Failed)
            && let Some(until) = link.await_notice()
        {
            return driver.doubts.borrow_mut().push(Doubt { token, link, until });
        }
        let Some(mut part) = driver.try_part() else { return driver.put_off(token, result) };
        part.engine().complete(token, result);
        drop(part);
        P::after_completion(&driver);
    }
}

pub struct Driver<P: Part> {
    part: RefCell<P>,
    table: Arc<Table>,
    version: Cell<u64>,
    links: RefCell<[Option<Rc<Link>>; MAX_DEVICES]>,
    slots: Box<[Slot<P>]>,
    outstanding: Cell<usize>,
    /// Results that the engine has yet to get. There is room for every token.
    results: RefCell<Vec<(Token, Result<(), IoError>)>>,
    doubts: RefCell<Vec<Doubt>>,
    entry: WaitEntry,
}

impl<P: Part> Driver<P> {
    pub fn new(mut part: P, table: &Arc<Table>) -> Rc<Self> {
        let tokens = part.engine().tokens();
        let slot = |token| Slot { token: Token(token as u32), hold: Cell::new(None) };
        let driver = Rc::new(Self {
            part: RefCell::new(part),
            table: table.clone(),
            version: Cell::new(0),
            links: RefCell::new([const { None }; MAX_DEVICES]),
            slots: (0..tokens).map(slot).collect(),
            outstanding: Cell::new(0),
            results: RefCell::new(Vec::with_capacity(tokens)),
            doubts: RefCell::default(),
            entry: WaitEntry::default(),
        });
        driver.follow_table();
        driver
    }

    /// For callers that SPDK cannot reach from inside a submit: pollers, messages and tasks.
    #[inline]
    pub fn part(&self) -> RefMut<'_, P> {
        self.part.borrow_mut()
    }

    #[inline]
    pub fn try_part(&self) -> Option<RefMut<'_, P>> {
        self.part.try_borrow_mut().ok()
    }

    /// Does all that can be done now. Returns whether there was anything.
    #[inline]
    pub fn poll(self: &Rc<Self>) -> bool {
        self.follow_table();
        let Some(mut part) = self.try_part() else { return false };
        if !self.doubts.borrow().is_empty() {
            self.settle_doubts();
        }
        let worked = part.engine().poll(clock::now());
        self.issue(&mut part);
        worked
    }

    #[cold]
    fn settle_doubts(&self) {
        let now = clock::now();
        let is_due = |doubt: &mut Doubt| doubt.link.member.is_gone() || now >= doubt.until;
        for Doubt { token, link, .. } in self.doubts.borrow_mut().extract_if(.., is_due) {
            let error = if link.member.is_gone() { IoError::Gone } else { IoError::Failed };
            self.put_off(token, Err(error));
        }
    }

    /// Sends the engine's waiting commands. `part` is this driver's own.
    #[inline]
    pub fn issue(self: &Rc<Self>, part: &mut P) {
        part.engine().issue(&mut |command| self.send(command));
        while let Some((token, result)) = self.results.borrow_mut().pop() {
            part.engine().complete(token, result);
        }
    }

    /// Opens channels to members that have come, and lets go of those that have gone.
    #[inline]
    pub fn follow_table(&self) {
        let version = self.table.version.load(Ordering::Acquire);
        if self.version.replace(version) != version {
            self.relink();
        }
    }

    #[cold]
    fn relink(&self) {
        let members = self.table.members.lock().unwrap_or_else(PoisonError::into_inner).clone();
        for (link, member) in self.links.borrow_mut().iter_mut().zip(&members) {
            if link.as_ref().map(|link| Arc::as_ptr(&link.member))
                != member.as_ref().map(Arc::as_ptr)
            {
                *link = member.as_ref().map(|member| Rc::new(Link::new(member)));
            }
        }
    }

    #[inline]
    fn link(&self, id: DeviceId) -> Option<Rc<Link>> {
        self.links.borrow()[usize::from(id.0)].clone().filter(|link| !link.member.is_gone())
    }

    #[cold]
    fn put_off(&self, token: Token, result: Result<(), IoError>) {
        self.results.borrow_mut().push((token, result));
    }

    /// Returns false if the command must be offered again.
    #[inline]
    fn send(self: &Rc<Self>, command: &Command<'_>) -> bool {
        let &Command { token, device, op, offset, len, vectors } = command;
        let Some(link) = self.link(device).or_else(|| {
            self.follow_table();
            self.link(device)
        }) else {
            self.put_off(token, Err(IoError::Gone));
            return true;
        };
        let data = Transfer { vectors: vectors.as_ptr().cast(), count: vectors.len(), offset, len };
        let operation = match op {
            Op::Read => Operation::Read(data),
            Op::Write => Operation::Write(data),
            Op::Flush if link.member.can_flush => Operation::Flush,
            Op::Unmap if link.member.can_unmap => Operation::Unmap { offset, len },
            // A member without flush is taken only if its writes are durable anyway.
            Op::Flush | Op::Unmap => {
                self.put_off(token, Ok(()));
                return true;
            }
        };
        let slot = &self.slots[token.0 as usize];
        slot.hold.set(Some(Hold { driver: self.clone(), link: link.clone() }));
        self.outstanding.set(self.outstanding.get() + 1);
        let Some(channel) = &link.channel else { return self.relay(slot, &link, operation) };
        // SAFETY: the hold keeps the slot and the channel, and the engine the vectors and memory.
        match unsafe { channel.submit(operation, slot) } {
            Ok(()) => true,
            Err(Refused::NoMemory) if self.outstanding.get() <= RELAY_BELOW => {
                self.relay(slot, &link, operation)
            }
            Err(refused) => {
                slot.hold.set(None);
                self.outstanding.set(self.outstanding.get() - 1);
                match refused {
                    Refused::NoMemory => channel.wait_for_memory(self),
                    Refused::Invalid => self.put_off(token, Err(IoError::Failed)),
                }
                matches!(refused, Refused::Invalid)
            }
        }
    }

    /// Has the helper thread do a command. Hosts' requests come from the same pool as ours and may
    /// hold all of it, while waiting for us. Each thread has a reserve, though, and no host draws
    /// on the helper's.
    #[cold]
    fn relay(&self, slot: &Slot<P>, link: &Link, operation: Operation) -> bool {
        let (home, member) = (Thread::current(), link.member.clone());
        let slot = std::ptr::from_ref(slot).expose_provenance();
        let done = move |outcome| {
            // SAFETY: this is back on the slot's thread, and its hold is still in place.
            home.send(move || unsafe {
                Slot::<P>::complete(std::ptr::with_exposed_provenance(slot), outcome);
            });
        };
        self.table.helper.send(move || match member.channel() {
            // SAFETY: the engine keeps the vectors and memory until it has the result.
            Some(channel) => unsafe { channel.perform(operation, done) },
            None => done(Outcome::Failed),
        });
        true
    }
}

impl<P: Part> Waiter for Driver<P> {
    fn entry(&self) -> &WaitEntry {
        &self.entry
    }

    fn resume(self: Rc<Self>) {
        if let Some(mut part) = self.try_part() {
            self.issue(&mut part);
        }
    }
}
