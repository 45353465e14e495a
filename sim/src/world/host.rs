//! The hosts: they submit requests, and every result is judged as it arrives.

use std::cell::RefCell;

use csraid_engine::{BLOCK_SIZE, IoVec, Op, Request, RequestError, RequestKind};

use super::{Leniency, Phase, World};
use crate::check::oracle::Tick;
use crate::media::{Content, SECTOR, Shared};
use crate::report::{Checked, Count, count, require, trace, violation};

thread_local! {
    static SPARE_BUFFERS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// A request in flight. Its tag is the tick at which it began.
pub(super) struct Pending {
    began: Tick,
    kind: RequestKind,
    first: u64,
    blocks: u64,
    buffer: Vec<u8>,
    vectors: Vec<IoVec>,
    /// The host wrote over this read's buffer, so what it holds proves nothing.
    scribbled: bool,
}

impl Drop for Pending {
    fn drop(&mut self) {
        SPARE_BUFFERS.with_borrow_mut(|spares| spares.push(std::mem::take(&mut self.buffer)));
    }
}

impl Pending {
    fn range(&self) -> std::ops::Range<u64> {
        self.first..self.first + self.blocks
    }

    /// The engine holds pointers into the buffer, so all access goes through the first of them.
    fn block(&mut self, block: u64) -> &mut [u8; BLOCK_SIZE] {
        assert!(self.range().contains(&block));
        // SAFETY: the buffer holds every block of the range, and the engine is not running now.
        unsafe { &mut *self.vectors[0].base.add((block - self.first) as usize * BLOCK_SIZE).cast() }
    }
}

impl World {
    /// Submits a request with data of the simulator's choice. False if the port is full.
    pub fn submit(&mut self, kind: RequestKind, first: u64, blocks: u64) -> Checked<bool> {
        let mut data = Vec::new();
        for block in (first..first + blocks).filter(|_| kind == RequestKind::Write) {
            let previous = self.scene.oracle.candidates(block).pop().unwrap_or_else(Content::zeros);
            data.push(Content::host_data(&mut self.rng, &previous));
        }
        self.submit_data(kind, first, blocks, &data)
    }

    fn submit_data(
        &mut self,
        kind: RequestKind,
        first: u64,
        blocks: u64,
        data: &[Shared],
    ) -> Checked<bool> {
        let began = self.scene.next_tick();
        let mut pending = self.prepare(Pending {
            began,
            kind,
            first,
            blocks,
            buffer: SPARE_BUFFERS.with_borrow_mut(Vec::pop).unwrap_or_default(),
            vectors: Vec::new(),
            scribbled: false,
        });
        for (block, data) in (first..).zip(data) {
            *pending.block(block) = data.bytes;
        }
        let (vectors, vector_count) = (pending.vectors.as_ptr(), pending.vectors.len());
        let request =
            Request { tag: began, kind, first_block: first, blocks, vectors, vector_count };
        let ports = self.machine().ports.len();
        let port = self.rng.usize(..ports);
        // SAFETY: `pending` owns the vectors and the buffer, and is kept until the request ends.
        if unsafe { self.machine().ports[port].submit(request) }.is_err() {
            return Ok(false);
        }
        trace!("host #{began} port{port} {kind:?} {first}+{blocks}");
        if kind != RequestKind::Read && !self.machine().read_only {
            for (at, block) in pending.range().enumerate() {
                let data = data.get(at).cloned().unwrap_or_else(Content::zeros);
                self.scene.oracle.write_began(block, data, began);
            }
            self.scene.reassess();
        }
        let machine = self.machine();
        machine.requests.push(pending);
        machine.stir();
        let part = machine.port_part(port);
        self.issue(part)?;
        self.collect(part, false)?;
        Ok(true)
    }

    /// Gives a read or write its memory, which now and then breaks at odd places.
    fn prepare(&mut self, mut pending: Pending) -> Pending {
        if matches!(pending.kind, RequestKind::WriteZeroes | RequestKind::Unmap) {
            return pending;
        }
        let mut left = pending.blocks as usize * BLOCK_SIZE;
        if pending.buffer.len() < left {
            pending.buffer.resize(left, 0);
        }
        // A recycled buffer may hold the very data that is expected.
        for sector in pending.buffer[..left].chunks_exact_mut(SECTOR) {
            sector[..8].copy_from_slice(b"not read");
        }
        let mut base = pending.buffer.as_mut_ptr();
        let breaks = if !self.hurried && self.rng.u32(..4) == 0 { self.rng.u32(1..6) } else { 0 };
        for _ in 0..breaks {
            let grain = [1, SECTOR, BLOCK_SIZE][self.rng.usize(..3)];
            let len = self.rng.usize(..left) / grain * grain;
            if len > 0 {
                pending.vectors.push(IoVec { base, len });
                (base, left) = (base.wrapping_add(len), left - len);
            }
        }
        pending.vectors.push(IoVec { base, len: left });
        pending
    }

    /// Changes one block of the buffer of some request in flight.
    pub fn scribble(&mut self) {
        let machine = self.machine.as_mut().expect("the array is running");
        let stable = self.scene.config.options.stable_buffers;
        let open = |pending: &&mut Pending| match pending.kind {
            RequestKind::Read => true,
            RequestKind::Write => !stable && !machine.read_only,
            _ => false,
        };
        let open: Vec<_> = machine.requests.iter_mut().filter(open).collect();
        let Some(pending) = self.rng.choice(open) else { return };
        let (block, data) = (self.rng.u64(pending.range()), Content::noise(&mut self.rng));
        trace!("== the host changes block {block} in the buffer of #{}", pending.began);
        count(Count::Scribbled);
        *pending.block(block) = data.bytes;
        match pending.kind {
            RequestKind::Write => self.scene.oracle.write_began(block, data, pending.began),
            _ => pending.scribbled = true,
        }
    }

    pub(super) fn finish(&mut self, tag: u64, result: Result<(), RequestError>) -> Checked {
        trace!("host #{tag} ends: {result:?}");
        count(Count::Requests);
        let (now, lenient) = (self.scene.next_tick(), self.anything_may_fail());
        let machine = self.machine.as_mut().expect("the array is running");
        let at = machine.requests.iter().position(|pending| pending.began == tag);
        let at = at.ok_or_else(|| violation!(Contract, "request #{tag} finished twice"))?;
        let mut pending = machine.requests.swap_remove(at);
        let (kind, range, memory) = (pending.kind, pending.range(), pending.buffer.as_ptr_range());
        for flight in
            machine.flights.iter().filter(|flight| matches!(flight.op, Op::Read | Op::Write))
        {
            // SAFETY: the engine keeps a command's vectors in place until it completes.
            let used =
                unsafe { &*flight.vectors }.iter().any(|v| memory.contains(&v.base.cast_const()));
            require!(!used, Contract, "request #{tag} finished while a command uses its buffer");
        }
        self.last_result = result;
        let oracle = &mut self.scene.oracle;
        if let Err(error) = result {
            let excused = match (kind, error) {
                (_, RequestError::Invalid) => false,
                (RequestKind::Read, RequestError::Media) if !lenient => {
                    range.clone().any(|block| oracle.may_fail(block, tag))
                }
                (RequestKind::Read, RequestError::ReadOnly) => false,
                (_, RequestError::ReadOnly) => machine.control.status().read_only,
                _ => lenient || machine.phase != Phase::Serving,
            };
            require!(excused, Loss, "{kind:?} of {range:?} failed within the budget: {error:?}");
            count(Count::ExcusedErrors);
            if kind != RequestKind::Read && !machine.read_only {
                range.for_each(|block| oracle.write_failed(block, tag));
            }
        } else if kind != RequestKind::Read {
            require!(!machine.read_only, Contract, "a read-only array took a {kind:?}");
            let reads = machine.requests.iter().filter(|other| other.kind == RequestKind::Read);
            let oldest_read = reads.map(|read| read.began).min().unwrap_or(now);
            range.for_each(|block| oracle.write_completed(block, tag, now, oldest_read));
            self.scene.reassess();
        } else if !pending.scribbled && self.leniency < Leniency::Anything {
            for block in range {
                let got = pending.block(block);
                let right = oracle.read(block, got, tag, now);
                require!(
                    right,
                    WrongData,
                    "block {block} reads as {}",
                    oracle.describe(block, got)
                );
            }
        }
        Ok(())
    }

    /// How many requests are in flight.
    pub fn in_flight(&self) -> usize {
        self.machine.as_ref().map_or(0, |machine| machine.requests.len())
    }

    /// Waits for every request.
    pub fn drain(&mut self) -> Checked {
        self.run_until("the requests to finish", |world| world.in_flight() == 0)
    }

    /// Runs one request on its own, and returns its result once that has been judged.
    pub fn request(
        &mut self,
        kind: RequestKind,
        first: u64,
        blocks: u64,
    ) -> Checked<Result<(), RequestError>> {
        self.drain()?;
        require!(self.submit(kind, first, blocks)?, Contract, "an idle port is busy");
        self.drain()?;
        Ok(self.last_result)
    }

    /// Writes these very blocks.
    pub fn write_data(&mut self, first: u64, data: &[Shared]) -> Checked<Result<(), RequestError>> {
        self.drain()?;
        let taken = self.submit_data(RequestKind::Write, first, data.len() as u64, data)?;
        require!(taken, Contract, "an idle port is busy");
        self.drain()?;
        Ok(self.last_result)
    }

    /// The blocks that hosts use: all of a tiny array, the start of a large one.
    pub fn span(&self) -> u64 {
        self.scene.blocks.min(self.scene.config.span)
    }

    /// Reads and judges every block. Returns those that gave an error.
    pub fn verify(&mut self) -> Checked<Vec<u64>> {
        const AT_ONCE: u64 = 32;
        let mut failed = Vec::new();
        for first in (0..self.span()).step_by(AT_ONCE as usize) {
            let blocks = AT_ONCE.min(self.span() - first);
            if self.request(RequestKind::Read, first, blocks)?.is_err() {
                for block in first..first + blocks {
                    failed.extend(self.request(RequestKind::Read, block, 1)?.err().map(|_| block));
                }
            }
        }
        Ok(failed)
    }
}
