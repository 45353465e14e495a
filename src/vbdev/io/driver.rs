//! Carries the commands of one control, lane or port to the members, and the results back.
//!
//! - Every accepted command completes exactly once, and keeps its driver and link alive till then.
//! - SPDK may complete a command from inside a submit, while the engine is still borrowed. Such a
//!   result is queued, and delivered when the submits are over.
//! - A command takes no lock, allocation or message, unless SPDK's pool of `bdev_io`s is empty or
//!   its memory does not suit the member.

use std::cell::{Cell, RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{Command, DeviceId, Driven, IoError, MAX_DEVICES, Micros, Op, Token};
use spdk::activity::{self, Activity};
use spdk::channel::{Completion, Operation, Outcome, Refused, Transfer, WaitEntry, Waiter};
use spdk::clock;
use spdk::thread::Thread;

use super::bounce::{self, Bounce};
use super::link::Link;
use super::member_table::MemberTable;

/// When the `bdev_io` pool is empty, a driver with more commands outstanding than this waits for
/// one to complete. Any other may have nothing to wait for, and calls [`Driver::relay`].
const RELAY_THRESHOLD: usize = 16;

/// A part of the engine: a port, a lane or the control.
pub trait Part: Sized + 'static {
    fn engine(&mut self) -> &mut impl Driven;
    /// Runs in a member's completion callback, once the engine has the result.
    fn after_completion(_: &Rc<Driver<Self>>) {}
}

/// What an outstanding command keeps alive.
struct InFlight<P: Part> {
    driver: Rc<Driver<P>>,
    link: Rc<Link>,
    bounce: Option<Box<Bounce>>,
}

/// A failure that the engine is not told of yet, in case a hot-remove of the member explains it.
struct HeldFailure {
    token: Token,
    error: IoError,
    link: Rc<Link>,
    deadline: Micros,
}

/// SPDK's callback argument for the command with this token. One is made in advance for each.
struct Context<P: Part> {
    token: Token,
    in_flight: Cell<Option<InFlight<P>>>,
}

impl<P: Part> Completion for Context<P> {
    // `relay` calls it too, and with two callers a mere hint leaves a call in every completion.
    #[inline(always)]
    unsafe fn complete(this: *const Self, outcome: Outcome) {
        // SAFETY: the context is in a driver, which its own `in_flight` keeps alive.
        let (token, in_flight) = unsafe { ((*this).token, (*this).in_flight.take()) };
        let InFlight { driver, link, bounce } = in_flight.expect("a command completes once");
        driver.outstanding.set(driver.outstanding.get() - 1);
        if let Some(bounce) = bounce.filter(|_| outcome == Outcome::Done) {
            bounce.finish();
        }
        let result = link.classify(outcome);
        if let Err(error @ (IoError::Failed | IoError::NoSpace)) = result
            && let Some(deadline) = link.grace_deadline()
        {
            let held = HeldFailure { token, error, link, deadline };
            return driver.held_failures.borrow_mut().push(held);
        }
        let Some(mut part) = driver.try_part() else { return driver.queue_result(token, result) };
        part.engine().complete(token, result);
        drop(part);
        P::after_completion(&driver);
    }
}

pub struct Driver<P: Part> {
    part: RefCell<P>,
    table: Arc<MemberTable>,
    /// The version of `table` that `links` was made from.
    version: Cell<u64>,
    links: RefCell<[Option<Rc<Link>>; MAX_DEVICES]>,
    contexts: Box<[Context<P>]>,
    outstanding: Cell<usize>,
    /// Results that the engine has yet to get. There is room for every token.
    results: RefCell<Vec<(Token, Result<(), IoError>)>>,
    held_failures: RefCell<Vec<HeldFailure>>,
    /// This driver's place in SPDK's queue for a free `bdev_io`.
    entry: WaitEntry,
}

impl<P: Part> Driver<P> {
    pub fn new(mut part: P, table: &Arc<MemberTable>) -> Rc<Self> {
        let tokens = part.engine().tokens();
        let context = |token| Context { token: Token(token as u32), in_flight: Cell::new(None) };
        let driver = Rc::new(Self {
            part: RefCell::new(part),
            table: table.clone(),
            version: Cell::new(0),
            links: RefCell::new([const { None }; MAX_DEVICES]),
            contexts: (0..tokens).map(context).collect(),
            outstanding: Cell::new(0),
            results: RefCell::new(Vec::with_capacity(tokens)),
            held_failures: RefCell::default(),
            entry: WaitEntry::default(),
        });
        driver.update_links();
        driver
    }

    /// For pollers, messages and tasks, which never run inside a submit. Other callers may find
    /// the part borrowed, and must use [`Self::try_part`].
    #[inline]
    pub fn part(&self) -> RefMut<'_, P> {
        self.part.borrow_mut()
    }

    #[inline]
    pub fn try_part(&self) -> Option<RefMut<'_, P>> {
        self.part.try_borrow_mut().ok()
    }

    /// Lets the engine run, and submits its commands. Returns whether it did any work.
    #[inline]
    pub fn poll(self: &Rc<Self>) -> bool {
        self.update_links();
        let Some(mut part) = self.try_part() else { return false };
        if !self.held_failures.borrow().is_empty() {
            self.release_held_failures();
        }
        let worked = part.engine().poll(clock::now());
        self.issue(&mut part);
        worked
    }

    /// Keeps the reactor from sleeping through the answers to this driver's commands.
    #[inline]
    pub fn note_if_waiting(&self, activity: Activity) {
        if self.outstanding.get() > 0 {
            activity::note(activity);
        }
    }

    /// Reports the held failures whose member is now gone, or whose grace period is over.
    #[cold]
    fn release_held_failures(&self) {
        let now = clock::now();
        let is_due = |held: &mut HeldFailure| held.link.member.is_gone() || now >= held.deadline;
        for HeldFailure { token, error, link, .. } in
            self.held_failures.borrow_mut().extract_if(.., is_due)
        {
            let error = if link.member.is_gone() { IoError::Gone } else { error };
            self.queue_result(token, Err(error));
        }
    }

    /// Submits the engine's waiting commands, then delivers queued results. `part` is this
    /// driver's own, which the caller has borrowed.
    #[inline]
    pub fn issue(self: &Rc<Self>, part: &mut P) {
        part.engine().issue(&mut |command| self.send(command));
        while let Some((token, result)) = self.results.borrow_mut().pop() {
            part.engine().complete(token, result);
        }
    }

    /// Opens channels to members that were added to the table, and closes those to removed ones.
    #[inline]
    pub fn update_links(&self) {
        let version = self.table.version();
        if self.version.replace(version) != version {
            self.reopen_links();
        }
    }

    #[cold]
    fn reopen_links(&self) {
        let members = self.table.snapshot();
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
    fn queue_result(&self, token: Token, result: Result<(), IoError>) {
        self.results.borrow_mut().push((token, result));
    }

    /// Submits one command. Returns false if the engine must keep it and offer it again later.
    #[inline]
    fn send(self: &Rc<Self>, command: &Command<'_>) -> bool {
        let &Command { token, device, op, offset, len, vectors } = command;
        let Some(link) = self.link(device).or_else(|| {
            self.update_links();
            self.link(device)
        }) else {
            self.queue_result(token, Err(IoError::Gone));
            return true;
        };
        let mut data =
            Transfer { vectors: vectors.as_ptr().cast(), count: vectors.len(), offset, len };
        let mut bounce = None;
        if !bounce::fits(vectors, link.member.memory_alignment) {
            // SAFETY: the engine keeps the memory until it has the result.
            let Some(ours) = (unsafe { Bounce::new(vectors, op == Op::Write) }) else {
                return false;
            };
            data = bounce.insert(ours).redirect(data);
        }
        let operation = match op {
            Op::Read => Operation::Read(data),
            Op::Write => Operation::Write(data),
            Op::Flush if link.member.can_flush => Operation::Flush,
            Op::Unmap if link.member.can_unmap => Operation::Unmap { offset, len },
            // A member without flush is accepted only if its writes are durable anyway, and an
            // unmap is only a hint.
            Op::Flush | Op::Unmap => {
                self.queue_result(token, Ok(()));
                return true;
            }
        };
        let context = &self.contexts[token.0 as usize];
        context.in_flight.set(Some(InFlight { driver: self.clone(), link: link.clone(), bounce }));
        self.outstanding.set(self.outstanding.get() + 1);
        let Some(channel) = link.channel() else { return self.relay(context, &link, operation) };
        // SAFETY: `in_flight` keeps the context, the channel and any bounce alive, and the engine keeps the
        // vectors and memory.
        match unsafe { channel.submit(operation, context) } {
            Ok(()) => true,
            Err(Refused::NoMemory) if self.outstanding.get() <= RELAY_THRESHOLD => {
                self.relay(context, &link, operation)
            }
            Err(refused) => {
                context.in_flight.set(None);
                self.outstanding.set(self.outstanding.get() - 1);
                match refused {
                    Refused::NoMemory => channel.wait_for_memory(self),
                    Refused::Invalid => self.queue_result(token, Err(IoError::Failed)),
                }
                matches!(refused, Refused::Invalid)
            }
        }
    }

    /// Submits a command on the helper thread instead of this one.
    ///
    /// Hosts' requests come from the same `bdev_io` pool as our commands, and may hold all of it
    /// while they wait for us. But each thread has a cache of its own, and no host draws on the
    /// helper's.
    #[cold]
    fn relay(&self, context: &Context<P>, link: &Link, operation: Operation) -> bool {
        let (home, member) = (Thread::current(), link.member.clone());
        let context = std::ptr::from_ref(context).expose_provenance();
        let done = move |outcome| {
            // SAFETY: this is back on the context's thread, and `in_flight` is still set.
            home.send(move || unsafe {
                Context::<P>::complete(std::ptr::with_exposed_provenance(context), outcome);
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
