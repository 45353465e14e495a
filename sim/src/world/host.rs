//! The hosts: they submit requests, and every result is checked as it arrives.

use std::cell::RefCell;

use csraid_engine::{BLOCK_SIZE, IoVec, Op, Request, RequestError, RequestKind};

use super::{Leniency, Phase, World, driver};
use crate::check::budget;
use crate::check::oracle::Tick;
use crate::media::{Content, SECTOR, Shared};
use crate::report::{Checked, Count, count, require, trace, violation};

thread_local! {
    static SPARE_BUFFERS: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// The requests that hosts are waiting for.
pub(super) struct Hosts {
    pub requests: Vec<HostRequest>,
    /// The result of the request that finished last.
    last_result: Result<(), RequestError>,
}

impl Default for Hosts {
    fn default() -> Self {
        Self { requests: Vec::new(), last_result: Ok(()) }
    }
}

impl Hosts {
    fn take(&mut self, tag: Tick) -> Option<HostRequest> {
        let at = self.requests.iter().position(|request| request.began == tag)?;
        Some(self.requests.swap_remove(at))
    }

    /// When the oldest read in flight began.
    fn oldest_read(&self) -> Option<Tick> {
        let reads = self.requests.iter().filter(|request| request.kind == RequestKind::Read);
        reads.map(|read| read.began).min()
    }
}

/// A request in flight. Its tag is the tick at which it began.
pub(super) struct HostRequest {
    began: Tick,
    kind: RequestKind,
    first: u64,
    blocks: u64,
    buffer: Vec<u8>,
    vectors: Vec<IoVec>,
    /// The host wrote over this read's buffer, so what it holds proves nothing.
    scribbled: bool,
}

impl Drop for HostRequest {
    fn drop(&mut self) {
        SPARE_BUFFERS.with_borrow_mut(|spares| spares.push(std::mem::take(&mut self.buffer)));
    }
}

impl HostRequest {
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

pub(super) fn submit(
    world: &mut World,
    kind: RequestKind,
    first: u64,
    blocks: u64,
) -> Checked<bool> {
    let mut data = Vec::new();
    for block in (first..first + blocks).filter(|_| kind == RequestKind::Write) {
        let previous = world.scene.oracle.candidates(block).pop().unwrap_or_else(Content::zeros);
        data.push(Content::host_data(&mut world.rng, &previous));
    }
    submit_data(world, kind, first, blocks, &data)
}

fn submit_data(
    world: &mut World,
    kind: RequestKind,
    first: u64,
    blocks: u64,
    data: &[Shared],
) -> Checked<bool> {
    let began = world.scene.next_tick();
    let mut request = prepare(
        world,
        HostRequest {
            began,
            kind,
            first,
            blocks,
            buffer: SPARE_BUFFERS.with_borrow_mut(Vec::pop).unwrap_or_default(),
            vectors: Vec::new(),
            scribbled: false,
        },
    );
    for (block, data) in (first..).zip(data) {
        *request.block(block) = data.bytes;
    }
    let (vectors, vector_count) = (request.vectors.as_ptr(), request.vectors.len());
    let submitted = Request { tag: began, kind, first_block: first, blocks, vectors, vector_count };
    let ports = world.process().ports.len();
    let port = world.rng.usize(..ports);
    // SAFETY: `pending` owns the vectors and the buffer, and is kept until the request ends.
    if unsafe { world.process().ports[port].submit(submitted) }.is_err() {
        return Ok(false);
    }
    trace!("host #{began} port{port} {kind:?} {first}+{blocks}");
    if kind != RequestKind::Read && !world.process().read_only {
        for (at, block) in request.range().enumerate() {
            let data = data.get(at).cloned().unwrap_or_else(Content::zeros);
            world.scene.oracle.write_began(block, data, began);
        }
        budget::reassess(&mut world.scene);
    }
    world.hosts.requests.push(request);
    world.scheduler.wake_all();
    let part = world.process().port_part(port);
    driver::issue(world, part)?;
    driver::collect(world, part, false)?;
    Ok(true)
}

/// Gives a read or write its memory, which now and then breaks at odd places.
fn prepare(world: &mut World, mut request: HostRequest) -> HostRequest {
    if matches!(request.kind, RequestKind::WriteZeroes | RequestKind::Unmap) {
        return request;
    }
    let mut left = request.blocks as usize * BLOCK_SIZE;
    if request.buffer.len() < left {
        request.buffer.resize(left, 0);
    }
    // A recycled buffer may hold the very data that is expected.
    for sector in request.buffer[..left].chunks_exact_mut(SECTOR) {
        sector[..8].copy_from_slice(b"not read");
    }
    let mut base = request.buffer.as_mut_ptr();
    let breaks =
        if !world.runs_in_order() && world.rng.u32(..4) == 0 { world.rng.u32(1..6) } else { 0 };
    for _ in 0..breaks {
        let grain = [1, SECTOR, BLOCK_SIZE][world.rng.usize(..3)];
        let len = world.rng.usize(..left) / grain * grain;
        if len > 0 {
            request.vectors.push(IoVec { base, len });
            (base, left) = (base.wrapping_add(len), left - len);
        }
    }
    request.vectors.push(IoVec { base, len: left });
    request
}

pub(super) fn scribble(world: &mut World) {
    let process = world.process.as_mut().expect("the array is running");
    let stable = world.scene.config.options.stable_buffers;
    let open = |request: &&mut HostRequest| match request.kind {
        RequestKind::Read => true,
        RequestKind::Write => !stable && !process.read_only,
        _ => false,
    };
    let open: Vec<_> = world.hosts.requests.iter_mut().filter(open).collect();
    let Some(request) = world.rng.choice(open) else { return };
    let (block, data) = (world.rng.u64(request.range()), Content::noise(&mut world.rng));
    trace!("== the host changes block {block} in the buffer of #{}", request.began);
    count(Count::Scribbled);
    *request.block(block) = data.bytes;
    match request.kind {
        RequestKind::Write => world.scene.oracle.write_began(block, data, request.began),
        _ => request.scribbled = true,
    }
}

pub(super) fn finish(world: &mut World, tag: u64, result: Result<(), RequestError>) -> Checked {
    trace!("host #{tag} ends: {result:?}");
    count(Count::Requests);
    let (now, lenient) = (world.scene.next_tick(), world.anything_may_fail());
    let process = world.process.as_mut().expect("the array is running");
    let mut request = world
        .hosts
        .take(tag)
        .ok_or_else(|| violation!(Contract, "request #{tag} finished twice"))?;
    let (kind, range, memory) = (request.kind, request.range(), request.buffer.as_ptr_range());
    for io in process.commands.iter().filter(|io| matches!(io.op, Op::Read | Op::Write)) {
        // SAFETY: the engine keeps a command's vectors in place until it completes.
        let used = unsafe { &*io.vectors }.iter().any(|v| memory.contains(&v.base.cast_const()));
        require!(!used, Contract, "request #{tag} finished while a command uses its buffer");
    }
    world.hosts.last_result = result;
    let oracle = &mut world.scene.oracle;
    if let Err(error) = result {
        let excused = match (kind, error) {
            (_, RequestError::Invalid) => false,
            (RequestKind::Read, RequestError::Media) if !lenient => {
                range.clone().any(|block| oracle.may_fail(block, tag))
            }
            (RequestKind::Read, RequestError::ReadOnly) => false,
            (_, RequestError::ReadOnly) => process.control.status().read_only,
            _ => lenient || process.phase != Phase::Serving,
        };
        require!(excused, Loss, "{kind:?} of {range:?} failed within the budget: {error:?}");
        count(Count::ExcusedErrors);
        if kind != RequestKind::Read && !process.read_only {
            range.for_each(|block| oracle.write_failed(block, tag));
        }
    } else if kind != RequestKind::Read {
        require!(!process.read_only, Contract, "a read-only array took a {kind:?}");
        let oldest_read = world.hosts.oldest_read().unwrap_or(now);
        range.for_each(|block| oracle.write_completed(block, tag, now, oldest_read));
        budget::reassess(&mut world.scene);
    } else if !request.scribbled && world.leniency < Leniency::Anything {
        for block in range {
            let got = request.block(block);
            let right = oracle.read(block, got, tag, now);
            require!(right, WrongData, "block {block} reads as {}", oracle.describe(block, got));
        }
    }
    Ok(())
}

pub(super) fn drain(world: &mut World) -> Checked {
    world.run_until("the requests to finish", |world| world.in_flight() == 0)
}

pub(super) fn request(
    world: &mut World,
    kind: RequestKind,
    first: u64,
    blocks: u64,
) -> Checked<Result<(), RequestError>> {
    world.drain()?;
    require!(world.submit(kind, first, blocks)?, Contract, "an idle port is busy");
    world.drain()?;
    Ok(world.hosts.last_result)
}

pub(super) fn write_data(
    world: &mut World,
    first: u64,
    data: &[Shared],
) -> Checked<Result<(), RequestError>> {
    world.drain()?;
    let taken = submit_data(world, RequestKind::Write, first, data.len() as u64, data)?;
    require!(taken, Contract, "an idle port is busy");
    world.drain()?;
    Ok(world.hosts.last_result)
}
