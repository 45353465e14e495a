//! The hosts: they submit requests, and every result is checked as it arrives.

use std::ops::Range;

use csraid_engine::{BLOCK_SIZE, Op, Request, RequestError, RequestKind};

use super::buffer::{HostBuffer, equal_vectors, few_vectors, pooled_vectors};
use super::sectors::{self, SECTORS};
use super::{Leniency, Phase, World, driver};
use crate::check::oracle::{Tick, patches};
use crate::check::{budget, inline};
use crate::media::{Content, SECTOR, Shared};
use crate::report::{Checked, Count, count, require, trace, violation};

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
    sectors: Range<u64>,
    buffer: HostBuffer,
    /// The host wrote over this read's buffer, so what it holds proves nothing.
    scribbled: bool,
}

/// Where a request's part of `block` begins in its buffer, and which of the block's bytes that is.
fn part_of(sectors: &Range<u64>, block: u64) -> (usize, Range<usize>) {
    let start = (block * SECTORS).saturating_sub(sectors.start) as usize * SECTOR;
    (start, sectors::bytes_in(sectors, block))
}

pub(super) fn submit(
    world: &mut World,
    kind: RequestKind,
    first: u64,
    blocks: u64,
) -> Checked<bool> {
    let mut data = Vec::new();
    let written = if kind == RequestKind::Write { blocks } else { 0 };
    for block in first..first + written {
        let previous = world.scene.oracle.candidates(block).pop().unwrap_or_else(Content::zeros);
        let usual = Content::host_data(&mut world.rng, &previous);
        data.push(in_either_form(world, block, usual));
    }
    submit_data(world, kind, first, blocks, &data)
}

/// With inline checksums, often something else than `usual`.
pub(super) fn in_either_form(world: &mut World, block: u64, usual: Shared) -> Shared {
    match world.scene.layout().inline {
        true => inline::host_data(&world.scene, block, usual, &mut world.rng),
        false => usual,
    }
}

fn submit_data(
    world: &mut World,
    kind: RequestKind,
    first: u64,
    blocks: u64,
    data: &[Shared],
) -> Checked<bool> {
    submit_sectors(world, kind, first * SECTORS..(first + blocks) * SECTORS, data)
}

/// `data` has a whole block for each that the sectors touch.
pub(super) fn submit_sectors(
    world: &mut World,
    kind: RequestKind,
    sectors: Range<u64>,
    data: &[Shared],
) -> Checked<bool> {
    let mut writes = world.hosts.requests.iter().filter(|it| it.kind != RequestKind::Read);
    if kind != RequestKind::Read && writes.any(|it| sectors::clash(&it.sectors, &sectors)) {
        return Ok(false);
    }
    let (began, range) = (world.scene.next_tick(), sectors::blocks_of(&sectors));
    let mut buffer = buffer_for(world, kind, (sectors.end - sectors.start) as usize * SECTOR);
    for (block, data) in range.clone().zip(data) {
        let (start, bytes) = part_of(&sectors, block);
        buffer.write(start, &data.bytes[bytes]);
    }
    let unit = if world.scene.config.format.small_sectors { 1 } else { SECTORS };
    let (first, blocks) = (sectors.start / unit, (sectors.end - sectors.start) / unit);
    let (vectors, vector_count) = (buffer.vectors().as_ptr(), buffer.vectors().len());
    let submitted = Request { tag: began, kind, first_block: first, blocks, vectors, vector_count };
    let ports = world.process().ports.len();
    let port = world.rng.usize(..ports);
    // SAFETY: `buffer` owns the vectors and their memory, and is kept until the request ends.
    if unsafe { world.process().ports[port].submit(submitted) }.is_err() {
        return Ok(false);
    }
    trace!("host #{began} port{port} {kind:?} {first}+{blocks}");
    if kind != RequestKind::Read && !world.process().read_only {
        let oracle = &mut world.scene.oracle;
        let whole = sectors.start.div_ceil(SECTORS)..sectors.end / SECTORS;
        let data_of = |block| data.get((block - range.start) as usize).cloned();
        for block in sectors::edges(&sectors) {
            let data = data_of(block).unwrap_or_else(Content::zeros);
            patches::begin(oracle, block, sectors::bytes_in(&sectors, block), data, began);
        }
        if kind == RequestKind::Write {
            let blocks = whole.filter_map(|block| Some((block, data_of(block)?)));
            blocks.for_each(|(block, data)| oracle.write_began(block, data, began));
        } else if !whole.is_empty() {
            oracle.discard_began(whole, began);
        }
        budget::reassess(&mut world.scene);
    }
    world.hosts.requests.push(HostRequest { began, kind, sectors, buffer, scribbled: false });
    world.scheduler.wake_all();
    let part = world.process().port_part(port);
    driver::issue(world, part)?;
    driver::collect(world, part, false)?;
    Ok(true)
}

/// Memory for a request, which now and then breaks at odd places.
fn buffer_for(world: &mut World, kind: RequestKind, bytes: usize) -> HostBuffer {
    if matches!(kind, RequestKind::WriteZeroes | RequestKind::Unmap) {
        return HostBuffer::default();
    }
    if let Some(length) = world.vector_bytes {
        HostBuffer::new(&equal_vectors(length, bytes))
    } else if world.runs_in_order() {
        HostBuffer::new(&[bytes])
    } else if world.rng.u32(..4) == 0 {
        HostBuffer::new(&few_vectors(&mut world.rng, bytes))
    } else if world.scene.config.shape.is_none() && world.rng.bool() {
        HostBuffer::new(&pooled_vectors(&mut world.rng, bytes))
    } else {
        HostBuffer::new(&[bytes])
    }
}

pub(super) fn scribble(world: &mut World) {
    let process = world.process.as_mut().expect("the array is running");
    let stable = world.scene.config.options.stable_buffers;
    let open = |request: &&mut HostRequest| match request.kind {
        _ if sectors::edges(&request.sectors).next().is_some() => false,
        RequestKind::Read => true,
        RequestKind::Write => !stable && !process.read_only,
        _ => false,
    };
    let open: Vec<_> = world.hosts.requests.iter_mut().filter(open).collect();
    let Some(request) = world.rng.choice(open) else { return };
    let (block, data) =
        (world.rng.u64(sectors::blocks_of(&request.sectors)), Content::noise(&mut world.rng));
    trace!("== the host changes block {block} in the buffer of #{}", request.began);
    count(Count::Scribbled);
    request.buffer.write(part_of(&request.sectors, block).0, &data.bytes);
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
    let (kind, range) = (request.kind, sectors::blocks_of(&request.sectors));
    for io in process.commands.iter().filter(|io| matches!(io.op, Op::Read | Op::Write)) {
        // SAFETY: the engine keeps a command's vectors in place until it completes.
        let used = unsafe { &*io.vectors }.iter().any(|it| request.buffer.contains(it));
        require!(!used, Contract, "request #{tag} finished while a command uses its buffer");
    }
    world.hosts.last_result = result;
    let oracle = &mut world.scene.oracle;
    if let Err(error) = result {
        let found_no_space = kind != RequestKind::Read
            && world.shortage.is_some()
            && process.control.array().is_short_of_space(world.scene.now);
        let excused = match (kind, error) {
            (_, RequestError::Invalid) => false,
            (RequestKind::Read, RequestError::Media) if !lenient => {
                range.clone().any(|block| oracle.may_fail(block, tag))
            }
            (_, RequestError::Media) if !lenient => {
                sectors::edges(&request.sectors).any(|block| oracle.may_fail(block, tag))
            }
            (RequestKind::Read, RequestError::ReadOnly) => false,
            (_, RequestError::ReadOnly) => process.control.status().read_only,
            _ => lenient || process.phase != Phase::Serving || found_no_space,
        };
        require!(excused, Loss, "{kind:?} of {range:?} failed within the budget: {error:?}");
        count(Count::ExcusedErrors);
        if kind != RequestKind::Read && !process.read_only {
            oracle.request_failed(range.clone(), tag);
            if found_no_space {
                oracle.forbid_overtaking(range, tag, now);
            }
        }
    } else if kind != RequestKind::Read {
        require!(!process.read_only, Contract, "a read-only array took a {kind:?}");
        let oldest_read = world.hosts.oldest_read().unwrap_or(now);
        oracle.request_completed(range, tag, now, oldest_read);
        budget::reassess(&mut world.scene);
    } else if !request.scribbled && world.leniency < Leniency::Anything {
        let got = &mut [0; BLOCK_SIZE];
        for block in range {
            let (start, bytes) = part_of(&request.sectors, block);
            request.buffer.read(start, &mut got[bytes.clone()]);
            let right = match bytes.len() {
                BLOCK_SIZE => oracle.read(block, got, tag, now),
                _ => patches::admits_part(oracle, block, bytes, got, tag),
            };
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
