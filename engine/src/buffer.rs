//! Views of the memory that members and hosts transfer to and from.
//!
//! Devices write to these blocks behind the compiler's back, so they are held as raw pointers and
//! borrowed only for the length of one call. The rest of the crate keeps two rules, on which every
//! `unsafe` here rests: a [`Buf`] is used only while its [`Pool`] or host request lives, and never
//! while a read into it is outstanding.

use std::ptr::{self, NonNull};
use std::sync::Arc;

use arrayvec::ArrayVec;

use crate::format::entry::{Checks, Entry};
use crate::parity::{Code, Term};
use crate::{BLOCK_SIZE, Block, IoVec, Memory, Refusal, RefusalKind, simd};

/// Most blocks that one parity calculation takes: old and new data, and two parities.
pub const MAX_TERMS: usize = 66;

/// Columns and their blocks.
pub type Terms = ArrayVec<(usize, Buf), MAX_TERMS>;

/// The default checksum of a block, which is the one that the kernels take.
pub fn checksum(block: &Block) -> u32 {
    if planted!(PlainCrc32c) { crc32c::crc32c(block) } else { simd::checksum(block) }
}

/// One block of memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buf(*mut u8);

impl Buf {
    /// A placeholder, never to be read or written.
    pub const NONE: Self = Self(ptr::null_mut());

    pub fn vector(self) -> IoVec {
        IoVec { base: self.0, len: BLOCK_SIZE }
    }

    fn block(self) -> NonNull<Block> {
        NonNull::new(self.0.cast()).expect("a buffer was assigned")
    }

    pub fn read<T>(self, look: impl FnOnce(&Block) -> T) -> T {
        // SAFETY: the block is live and no device is filling it (see the head of this file).
        look(unsafe { self.block().as_ref() })
    }

    /// `change` must not touch this same block through another `Buf`.
    pub fn write<T>(self, change: impl FnOnce(&mut Block) -> T) -> T {
        // SAFETY: as for `read`, and the borrow ends with the call.
        change(unsafe { self.block().as_mut() })
    }

    pub fn checksum(self) -> u32 {
        self.read(checksum)
    }

    #[inline(always)]
    pub fn entry(self, checks: &Checks) -> Entry {
        self.read(|block| checks.entry(block))
    }

    /// Its entry, if a kernel has found its default checksum to be `crc`.
    #[inline(always)]
    pub fn entry_given(self, checks: &Checks, crc: u32) -> Entry {
        self.read(|block| checks.entry_given(crc, block))
    }

    /// Fills this block from one that may be changing. Returns the checksum of the copy.
    pub fn copy_and_checksum(self, from: Self) -> u32 {
        let sum = self.write(|to| from.read(|from| simd::copy_and_checksum(to, from)));
        if planted!(PlainCrc32c) { self.checksum() } else { sum }
    }

    pub fn copy_from(self, other: Self) {
        // SAFETY: both blocks are live, and `copy` allows them to be the same one.
        unsafe { ptr::copy(other.block().as_ptr(), self.block().as_ptr(), 1) }
    }

    pub fn to_heap(self) -> Box<Block> {
        self.read(|block| Box::new(*block))
    }
}

/// Borrows the inputs and outputs of a kernel, which must not overlap.
#[inline]
fn borrowed(terms: &[(usize, Buf)], out: &[Buf], kernel: impl FnOnce(&[Term], &mut [&mut Block])) {
    debug_assert!(terms.iter().all(|(_, input)| !out.contains(input)));
    let mut inputs = ArrayVec::<Term, MAX_TERMS>::new();
    for &(column, buf) in terms {
        // SAFETY: the block is live, no device is filling it, and it is not an output.
        inputs.push(Term { column, block: unsafe { buf.block().as_ref() } });
    }
    let mut outputs = ArrayVec::<&mut Block, 2>::new();
    for buf in out {
        // SAFETY: the block is live, and callers give each output a block of its own.
        outputs.push(unsafe { buf.block().as_mut() });
    }
    kernel(&inputs, &mut outputs);
}

/// [`Code::combine`] on buffers. Returns the checksums of `out`.
pub fn combine(code: Code, terms: &[(usize, Buf)], out: &[Buf], term_sums: &mut [u32]) -> [u32; 2] {
    combine_and_copy(code, terms, &[], out, term_sums)
}

/// The same, and in that pass fills `copies`, which go with the last terms and may be `NONE`.
#[inline]
pub fn combine_and_copy(
    code: Code,
    terms: &[(usize, Buf)],
    copies: &[Buf],
    out: &[Buf],
    term_sums: &mut [u32],
) -> [u32; 2] {
    let mut sums = [0; 2];
    let mut places = ArrayVec::<_, MAX_TERMS>::new();
    places.extend((copies.len()..terms.len()).map(|_| None));
    // SAFETY: a copy is a live block of its own, which is no term and no output.
    places.extend(copies.iter().map(|copy| unsafe { copy.0.cast::<Block>().as_mut() }));
    borrowed(terms, out, |inputs, outputs| {
        code.combine_with(simd::best(), inputs, &mut places, outputs, term_sums, &mut sums);
    });
    if planted!(PlainCrc32c) {
        terms.iter().zip(term_sums).for_each(|((_, buf), sum)| *sum = buf.checksum());
        out.iter().zip(&mut sums).for_each(|(buf, sum)| *sum = buf.checksum());
    }
    sums
}

/// [`Code::solve`] on buffers. Returns the checksums of `out`.
pub fn solve(code: Code, known: &[(usize, Buf)], wanted: &[usize], out: &[Buf]) -> [u32; 2] {
    let mut sums = [0; 2];
    borrowed(known, out, |inputs, outputs| {
        code.solve(inputs, wanted, outputs, &mut sums[..out.len()]);
    });
    if planted!(PlainCrc32c) {
        out.iter().zip(&mut sums).for_each(|(buf, sum)| *sum = buf.checksum());
    }
    sums
}

/// A run of blocks that devices can reach.
pub struct Pool {
    base: NonNull<u8>,
    blocks: usize,
    memory: Arc<dyn Memory>,
}

impl Pool {
    pub fn new(memory: &Arc<dyn Memory>, blocks: usize) -> Result<Self, Refusal> {
        let bytes = blocks * BLOCK_SIZE;
        let base = memory.allocate(bytes).ok_or_else(|| {
            let message = format!(
                "no memory for {} KiB of I/O buffers; give the application more memory",
                bytes / 1024
            );
            Refusal::new(RefusalKind::Failed, message)
        })?;
        Ok(Self { base, blocks, memory: memory.clone() })
    }

    pub fn len(&self) -> usize {
        self.blocks
    }

    pub fn get(&self, index: usize) -> Buf {
        assert!(index < self.blocks);
        Buf(self.base.as_ptr().wrapping_add(index * BLOCK_SIZE))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // SAFETY: this is what `new` allocated, and a driver drops nothing with commands in flight.
        unsafe { self.memory.release(self.base, self.blocks * BLOCK_SIZE) }
    }
}

/// A pool that is cut into equal runs, each of which can stand in for a host's memory.
pub struct Windows {
    pool: Pool,
    length: usize,
    vector: Box<IoVec>,
}

/// Some consecutive blocks of those.
#[derive(Clone, Copy)]
pub struct Window<'a> {
    all: &'a Windows,
    first: usize,
    length: usize,
}

impl Windows {
    pub fn new(memory: &Arc<dyn Memory>, count: usize, length: usize) -> Result<Self, Refusal> {
        let pool = Pool::new(memory, count * length)?;
        let vector = Box::new(IoVec { base: pool.base.as_ptr(), len: pool.blocks * BLOCK_SIZE });
        Ok(Self { pool, length, vector })
    }

    pub fn count(&self) -> usize {
        self.pool.len() / self.length
    }

    pub fn get(&self, number: usize) -> Window<'_> {
        Window { all: self, first: number * self.length, length: self.length }
    }

    pub fn all(&self) -> Window<'_> {
        Window { all: self, first: 0, length: self.pool.len() }
    }
}

impl Window<'_> {
    pub fn len(self) -> usize {
        self.length
    }

    pub fn get(self, index: usize) -> Buf {
        assert!(index < self.length);
        self.all.pool.get(self.first + index)
    }

    pub fn is_zero(self, index: usize) -> bool {
        self.get(index).read(|block| *block == [0; BLOCK_SIZE])
    }

    /// Without its first `blocks` blocks.
    pub fn after(self, blocks: usize) -> Self {
        Self { first: self.first + blocks, length: self.length - blocks, ..self }
    }

    /// Like a [`Buf`], it is used only while its pool lives.
    pub fn memory(self) -> HostMemory {
        HostMemory { vectors: &*self.all.vector, count: 1, skip: self.first * BLOCK_SIZE }
    }
}

/// A host request's memory, from some block of it on.
#[derive(Clone, Copy, Debug)]
pub struct HostMemory {
    vectors: *const IoVec,
    count: usize,
    /// Bytes to pass over at the start.
    skip: usize,
}

// SAFETY: the submitter keeps the vectors and their memory in place, for any thread, until the
// request finishes; and it finishes only after every lane has answered.
unsafe impl Send for HostMemory {}

impl HostMemory {
    pub const NONE: Self = Self { vectors: ptr::null(), count: 0, skip: 0 };

    /// # Safety
    /// The vectors and their memory must stay in place while this or any copy of it is used.
    pub unsafe fn new(vectors: *const IoVec, count: usize) -> Self {
        Self { vectors, count, skip: 0 }
    }

    fn vectors(&self) -> &[IoVec] {
        if self.count == 0 {
            return &[];
        }
        // SAFETY: promised to `new`.
        unsafe { std::slice::from_raw_parts(self.vectors, self.count) }
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    pub fn blocks(&self) -> u64 {
        let bytes: usize = self.vectors().iter().map(|vector| vector.len).sum();
        ((bytes - self.skip) / BLOCK_SIZE) as u64
    }

    /// The same memory without its first `blocks` blocks.
    #[inline]
    pub fn after(self, blocks: usize) -> Self {
        let mut skip = self.skip + blocks * BLOCK_SIZE;
        let mut passed = 0;
        for vector in self.vectors() {
            if skip < vector.len {
                break;
            }
            skip -= vector.len;
            passed += 1;
        }
        Self { vectors: self.vectors.wrapping_add(passed), count: self.count - passed, skip }
    }

    /// The runs of memory that make up the first `blocks` blocks.
    pub fn pieces(&self, blocks: usize) -> impl Iterator<Item = IoVec> {
        self.runs(blocks * BLOCK_SIZE)
    }

    /// Those that make up the first `bytes` bytes.
    pub fn runs(&self, bytes: usize) -> impl Iterator<Item = IoVec> {
        let (mut skip, mut left) = (self.skip, bytes);
        self.vectors()
            .iter()
            .map_while(move |vector| {
                let len = (vector.len - skip).min(left);
                let piece = IoVec { base: vector.base.wrapping_add(skip), len };
                let wanted = left > 0;
                (skip, left) = (0, left - len);
                wanted.then_some(piece)
            })
            .filter(|piece| piece.len > 0)
    }

    /// The first `blocks` blocks, unless a vector ends inside them.
    pub fn whole(&self, blocks: usize) -> Option<IoVec> {
        let (vector, len) = (self.vectors().first()?, blocks * BLOCK_SIZE);
        (vector.len - self.skip >= len)
            .then(|| IoVec { base: vector.base.wrapping_add(self.skip), len })
    }

    #[inline]
    pub fn whole_block(&self) -> Option<Buf> {
        self.whole(1).map(|vector| Buf(vector.base))
    }

    /// Copies the first block out.
    pub fn gather(&self, to: &mut Block) {
        let mut done = 0;
        for piece in self.pieces(1) {
            let to = &mut to[done..done + piece.len];
            // SAFETY: the piece is live host memory of that length, apart from `to`.
            unsafe { ptr::copy_nonoverlapping(piece.base, to.as_mut_ptr(), piece.len) };
            done += piece.len;
        }
    }

    /// Fills the first block.
    pub fn scatter(&self, from: &Block) {
        let mut done = 0;
        for piece in self.pieces(1) {
            let from = &from[done..done + piece.len];
            // SAFETY: the piece is live host memory of that length, apart from `from`.
            unsafe { ptr::copy_nonoverlapping(from.as_ptr(), piece.base, piece.len) };
            done += piece.len;
        }
    }

    /// Zeroes the first `blocks` blocks.
    pub fn zero(&self, blocks: usize) {
        for piece in self.pieces(blocks) {
            // SAFETY: the piece is live host memory of that length.
            unsafe { ptr::write_bytes(piece.base, 0, piece.len) };
        }
    }

    /// The entry of the first block.
    #[inline(always)]
    pub fn entry(&self, checks: &Checks) -> Entry {
        match self.whole_block() {
            Some(block) => block.entry(checks),
            None => self.gathered_entry(checks),
        }
    }

    #[cold]
    #[inline(never)]
    fn gathered_entry(&self, checks: &Checks) -> Entry {
        let mut block = [0; BLOCK_SIZE];
        self.gather(&mut block);
        checks.entry(&block)
    }
}
