//! Member commands on their way out and back.
//!
//! A command is *waiting* until the driver accepts it, then *in flight* under a token. Commands
//! are recycled, most recent first, so a steady load allocates nothing and stays in the cache.
//!
//! No command is timed as it goes out or comes back. Instead a poll now and then *looks* at those in
//! flight, and a command's time counts from the first look that sees it.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use crate::array::{Access, Array, LateCommands, PerDevice, Way};
use crate::buffer::Buf;
use crate::units::MemberBlock;
use crate::{BLOCK_SIZE, Command, DeviceId, IoError, IoVec, MAX_DEVICES, Micros, Op, Token};

pub const MAX_VECTORS: usize = 16;
/// Merging stops at this size, where a drive gains nothing more from it.
const MAX_MERGED_BLOCKS: u32 = 64;
const NONE: u32 = u32::MAX;
/// The time between looks. A command is *late* from the third look that sees it, so that one long
/// poll makes none late.
const LOOK_PERIOD: Micros = 500;
/// If there is no look for this long, the thread or its machine was stopped. No member is to blame.
const PAUSE: Micros = 2_000_000;
/// A command counts as one more towards a device's load for each this many blocks.
const BLOCKS_IN_LOAD: u32 = 8;

/// Who a command is for, and what it was.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub owner: u32,
    pub device: DeviceId,
    pub op: Op,
    pub at: MemberBlock,
    pub blocks: u32,
}

/// Names a command that has come back, and whose fate is open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Withheld(u32);

struct Pending {
    header: Header,
    waiting: bool,
    /// When a look first saw it; zero until then.
    seen: Micros,
    vectors: ArrayVec<IoVec, MAX_VECTORS>,
}

pub struct Queue {
    #[expect(clippy::vec_box, reason = "vectors in flight must not move when this grows")]
    commands: Vec<Box<Pending>>,
    spare: Vec<u32>,
    waiting: VecDeque<u32>,
    /// The command under each token.
    by_token: Vec<u32>,
    spare_tokens: Vec<u32>,
    tokens: usize,
    /// The latest command for each device, which the next block may extend.
    latest: [u32; MAX_DEVICES],
    looked_at: Micros,
    /// What each device has been sent since then.
    load: PerDevice,
    /// Whether its late commands and its load say anything about the members.
    reports: bool,
    /// Whether its commands wait while the lease has lapsed.
    is_gated: bool,
    /// No command is extended to a block that has none of these bits.
    chunk_mask: u64,
}

impl Queue {
    /// `expected` commands are made now; `tokens` can be in flight.
    pub fn new(expected: usize, tokens: usize) -> Self {
        Self {
            commands: (0..expected).map(|_| Self::blank()).collect(),
            spare: (0..expected as u32).rev().collect(),
            waiting: VecDeque::with_capacity(expected),
            by_token: Vec::with_capacity(tokens),
            spare_tokens: Vec::with_capacity(tokens),
            tokens,
            latest: [NONE; MAX_DEVICES],
            looked_at: 0,
            load: [0; MAX_DEVICES],
            reports: true,
            is_gated: true,
            chunk_mask: u64::MAX,
        }
    }

    /// For the control, whose probes must not count as evidence for more of them.
    pub fn unreported(self) -> Self {
        Self { reports: false, ..self }
    }

    /// For the lease's own commands, and for a port's, which only read.
    pub fn ungated(self) -> Self {
        Self { is_gated: false, ..self }
    }

    /// Makes commands end where chunks of two to this power of blocks do.
    pub fn in_chunks(self, shift: u32) -> Self {
        Self { chunk_mask: (1 << shift) - 1, ..self }
    }

    fn blank() -> Box<Pending> {
        let at = MemberBlock(0);
        let header = Header { owner: 0, device: DeviceId(0), op: Op::Flush, at, blocks: 0 };
        Box::new(Pending { header, waiting: false, seen: 0, vectors: ArrayVec::new() })
    }

    pub fn in_flight(&self) -> usize {
        self.by_token.len() - self.spare_tokens.len()
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn tokens(&self) -> usize {
        self.tokens
    }

    /// Queues a command. The caller fills in the vectors, if it has any.
    pub fn push(&mut self, header: Header) -> &mut ArrayVec<IoVec, MAX_VECTORS> {
        let id = self.spare.pop().unwrap_or_else(|| {
            self.commands.push(Self::blank());
            self.commands.len() as u32 - 1
        });
        self.waiting.push_back(id);
        self.latest[usize::from(header.device.0)] = id;
        let command = &mut self.commands[id as usize];
        (command.header, command.waiting, command.seen) = (header, true, 0);
        command.vectors.clear();
        &mut command.vectors
    }

    /// Queues a run of blocks, or one unmap of any length, as part of the device's latest command as
    /// far as that goes. `header` is that of the first. Returns how many new commands it took.
    #[inline]
    pub fn push_run(&mut self, mut header: Header, bufs: impl Iterator<Item = Buf>) -> u32 {
        let (device, mut taken) = (usize::from(header.device.0), 0);
        let latest = self.commands.get_mut(self.latest[device] as usize);
        let mut open = latest.filter(|command| command.is_followed_by(header));
        for buf in bufs {
            let vector = (header.op != Op::Unmap).then(|| buf.vector());
            let extend =
                |command: &mut &mut Box<Pending>| command.try_extend(header.blocks, vector);
            if header.at.0 & self.chunk_mask == 0 || !open.as_mut().is_some_and(extend) {
                self.push(header).extend(vector);
                (open, taken) = (self.commands.get_mut(self.latest[device] as usize), taken + 1);
            }
            header.at = header.at.plus(1);
        }
        taken
    }

    /// Offers waiting commands to the driver. Those that are not to be sent, as for devices that the
    /// array has given up, are passed to `unsent` with their results.
    pub fn issue(
        &mut self,
        array: &Array,
        accept: &mut dyn FnMut(&Command<'_>) -> bool,
        mut unsent: impl FnMut(Header, Withheld, Result<(), IoError>),
    ) {
        let is_shut = self.is_gated && self.has_waiting() && !array.gate.is_open();
        while let Some(&id) = self.waiting.front() {
            let command = &mut self.commands[id as usize];
            let Header { device, op, at, blocks, .. } = command.header;
            let mut len = u64::from(blocks) * BLOCK_SIZE as u64;
            let way = if array.members.reachable().contains(device) {
                // Of a former layout's queues, only the ports' are not gated.
                let detour = array.detour.as_ref();
                Some(detour.map_or(Way::To(at), |it| it.way(op, at, blocks, !self.is_gated)))
            } else {
                len = command.vectors.iter().map(|vector| vector.len as u64).sum();
                (op == Op::Read && array.members.is_source(device)).then_some(Way::To(at))
            };
            if way == Some(Way::Wait) {
                return;
            } else if let Some(Way::To(at)) = way {
                let token = self.spare_tokens.last().map_or(self.by_token.len(), |&it| it as usize);
                let offered = Command {
                    token: Token(token as u32),
                    device,
                    op,
                    offset: at.0 * BLOCK_SIZE as u64,
                    len,
                    vectors: &command.vectors,
                };
                if token == self.tokens {
                    crossed!(CommandsInFlight);
                    return;
                }
                if (is_shut && !planted!(SentWithoutLease)) || !accept(&offered) {
                    return;
                }
                let load = &mut self.load[usize::from(device.0) % MAX_DEVICES];
                *load = load.wrapping_add(1 + blocks / BLOCKS_IN_LOAD);
                match self.spare_tokens.pop() {
                    Some(_) => self.by_token[token] = id,
                    None => self.by_token.push(id),
                }
            } else {
                self.spare.push(id);
                let result = if way == Some(Way::Dropped) { Ok(()) } else { Err(IoError::Gone) };
                unsent(command.header, Withheld(id), result);
            }
            command.waiting = false;
            self.waiting.pop_front();
        }
    }

    /// Ends the command under `token`, unless it was aborted: then it waits to go again.
    pub fn complete(&mut self, token: Token, result: Result<(), IoError>) -> Option<Header> {
        let command = self.withhold(token);
        if result == Err(IoError::Aborted) {
            self.waiting.push_back(command.0);
            return None;
        }
        Some(self.abandon(command))
    }

    /// Frees a token. Its command is then to be given to `resend` or `abandon`.
    #[inline]
    pub fn withhold(&mut self, token: Token) -> Withheld {
        self.spare_tokens.push(token.0);
        Withheld(std::mem::replace(&mut self.by_token[token.0 as usize], NONE))
    }

    #[inline]
    pub fn under(&self, token: Token) -> Withheld {
        Withheld(self.by_token[token.0 as usize])
    }

    pub fn header(&self, command: Withheld) -> Header {
        self.commands[command.0 as usize].header
    }

    /// Its time-out begins afresh.
    pub fn resend(&mut self, Withheld(id): Withheld) {
        self.commands[id as usize].seen = 0;
        self.waiting.push_back(id);
    }

    #[inline]
    pub fn abandon(&mut self, command: Withheld) -> Header {
        self.spare.push(command.0);
        self.header(command)
    }

    /// Whether a read or write is in flight that begins at a block so chosen.
    pub fn has_in_flight(&self, chosen: &dyn Fn(MemberBlock) -> bool) -> bool {
        let headers =
            self.by_token.iter().filter(|&&id| id != NONE).map(|&id| self.header(Withheld(id)));
        headers.filter(|it| it.op != Op::Flush).any(|it| chosen(it.at))
    }

    /// The headers of the commands that are waiting or in flight. Their owners may be changed.
    pub fn for_each_header(&mut self, mut visit: impl FnMut(&mut Header)) {
        for &id in self.waiting.iter().chain(&self.by_token).filter(|&&id| id != NONE) {
            visit(&mut self.commands[id as usize].header);
        }
    }

    /// Reports late commands, and members that have left one unanswered for too long.
    #[inline]
    pub fn check_timeouts(&mut self, array: &Array, now: Micros) {
        if now >= self.looked_at + LOOK_PERIOD {
            self.look(array, now);
        }
    }

    #[cold]
    fn look(&mut self, array: &Array, now: Micros) {
        let last_look = std::mem::replace(&mut self.looked_at, now);
        let timeout = array.options.member_timeout_ms.saturating_mul(1000);
        let mut late: Option<LateCommands> = None;
        for &id in self.by_token.iter().filter(|&&id| id != NONE) {
            let Pending { header, seen, .. } = &mut *self.commands[id as usize];
            if *seen == 0 {
                *seen = now;
            } else if now - last_look >= PAUSE {
                crossed!(ThreadPaused);
                *seen += now - last_look;
            } else if timeout != 0 && last_look - *seen >= timeout {
                // By the last look's time, so an answer that came during a long poll has been taken.
                *seen = now;
                array.members.timed_out(header.device);
            } else if let Some(access) = Access::of(header.op).filter(|_| *seen < last_look) {
                late.get_or_insert_default().add(header.device, access, header.at);
            }
        }
        if self.reports {
            late.iter().for_each(|late| array.lateness.report(late));
            if array.lateness.wants_load() {
                array.lateness.add_load(&self.load);
            }
        }
        self.load.fill(0);
    }
}

impl Pending {
    #[inline]
    fn is_followed_by(&self, next: Header) -> bool {
        let header = &self.header;
        self.waiting
            && header.blocks.checked_add(next.blocks).is_some()
            && (header.owner, header.device, header.op) == (next.owner, next.device, next.op)
            && header.at.plus(header.blocks as usize) == next.at
    }

    #[inline]
    fn try_extend(&mut self, blocks: u32, vector: Option<IoVec>) -> bool {
        let header = &mut self.header;
        if let (Some(vector), Some(last)) = (vector, self.vectors.last_mut()) {
            if header.blocks >= MAX_MERGED_BLOCKS {
                crossed!(MergedBlocks);
                return false;
            }
            if last.base.wrapping_add(last.len) == vector.base {
                last.len += vector.len;
            } else if self.vectors.try_push(vector).is_err() {
                crossed!(MergedVectors);
                return false;
            }
        }
        header.blocks += blocks;
        true
    }
}
