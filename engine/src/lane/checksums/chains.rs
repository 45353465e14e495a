//! Where one shard's deltas lie in memory, and finding those of a page.
//!
//! A few neighbouring pages make a *group*, whose deltas are one stack of words in a chain of
//! *chunks*. A delta is a head word and two of its page, or one if they are equal, as they are for the
//! first write to a row. A chunk is a cache line, so a page's deltas cost few misses to find.
//!
//! From the top of a stack come the deltas of this start, newest first. Then come those that were
//! replayed from the log, oldest first, because the log is read backwards.

use zerocopy::FromZeros;

use crate::cache::prefetch;
use crate::format::entry::Word;
use crate::format::log::Delta;
use crate::format::node::PAGE_WORDS;

const CHUNK_WORDS: usize = 15;
const MOST_DELTA_WORDS: usize = 3;
/// With fewer deltas in a group, its half-empty top chunk would waste much.
const GROUP_DELTAS: usize = 32;
const MOST_GROUP_PAGES: usize = u8::BITS as usize;

/// How much a table may hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capacity {
    pub deltas: usize,
    pub chunks: usize,
    groups: usize,
    /// A group has 2 to this power pages.
    group_shift: u32,
}

impl Capacity {
    /// Room for as many of `deltas` on `pages` pages as `bytes` allow.
    pub fn within(pages: usize, deltas: usize, bytes: usize) -> Self {
        let likely = deltas.min(bytes / (4 * MOST_DELTA_WORDS)).max(1);
        let group_pages = (GROUP_DELTAS * pages).div_ceil(likely).clamp(1, MOST_GROUP_PAGES);
        let group_shift = group_pages.next_power_of_two().ilog2();
        let groups = pages.div_ceil(1 << group_shift);
        let room = bytes.saturating_sub(groups * size_of::<Group>()) / size_of::<Chunk>();
        // Without a chunk for each group, a merge would find no more than one delta on most pages.
        let tops = groups.min(deltas);
        let chunks = if room < tops { 0 } else { room.min(chunks_for(deltas) + tops) };
        Self { deltas: deltas.min(chunks * CHUNK_WORDS / 2), chunks, groups, group_shift }
    }

    pub fn bytes(&self) -> usize {
        let groups = if self.chunks == 0 { 0 } else { self.groups };
        self.chunks * size_of::<Chunk>() + groups * size_of::<Group>()
    }
}

/// The most new chunks that this many more deltas of one page can take.
pub fn chunks_for(deltas: usize) -> usize {
    (deltas * MOST_DELTA_WORDS).div_ceil(CHUNK_WORDS)
}

/// A delta's first word. From the lowest bits up: its page in the group, its first word's place in
/// the page, how much further on the second is, two flags, and the low bits of its checkpoint.
#[derive(Clone, Copy)]
struct Head(u32);

impl Head {
    const PLACE_SHIFT: u32 = MOST_GROUP_PAGES.ilog2();
    const GAP_SHIFT: u32 = Self::PLACE_SHIFT + PLACES.ilog2();
    const GAPS: usize = crate::MAX_MEMBERS;
    const TWO_ENTRIES: u32 = (Self::GAPS as u32) << Self::GAP_SHIFT;
    const REPLAYED: u32 = Self::TWO_ENTRIES << 1;
    const STAMP_SHIFT: u32 = Self::REPLAYED.ilog2() + 1;

    fn member(self) -> usize {
        self.0 as usize % MOST_GROUP_PAGES
    }

    fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }
}

const PLACES: usize = PAGE_WORDS.next_power_of_two();
/// The bits of a checkpoint's number that a delta keeps.
pub const STAMP_MASK: u64 = (u32::MAX >> Head::STAMP_SHIFT) as u64;

/// A delta as the table holds it.
#[derive(Clone, Copy)]
struct Stored {
    head: Head,
    entries: [u32; 2],
}

impl Stored {
    fn changes(self) -> [(usize, Word); 2] {
        let first = (self.head.0 >> Head::PLACE_SHIFT) as usize % PLACES;
        let gap = (self.head.0 >> Head::GAP_SHIFT) as usize % Head::GAPS;
        [(first, Word(self.entries[0])), (first + gap, Word(self.entries[1]))]
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Chunk {
    /// The one below it, or the next spare one. Chunks are named by their index plus one.
    next: u32,
    words: [u32; CHUNK_WORDS],
}

#[derive(Clone, Copy, FromZeros)]
struct Group {
    top: u32,
    /// Words still free in the top chunk. The others are full.
    free: u8,
    /// Its pages that have deltas, and those whose deltas have moved to a dirty frame.
    with_deltas: u8,
    moved: u8,
}

#[derive(Default)]
pub struct Chains {
    /// Zeros, so that the parts never used cost no memory.
    groups: Vec<Group>,
    group_shift: u32,
    chunks: Vec<Chunk>,
    spare_chunks: u32,
    used_chunks: usize,
    /// For a group's deltas while its stack is being remade.
    kept: Vec<Stored>,
}

impl Chains {
    /// Only sets address space aside. `None` if there is not that much.
    pub fn new(capacity: Capacity) -> Option<Self> {
        let groups = Group::new_vec_zeroed(capacity.groups).ok()?;
        let mut chains = Self { groups, group_shift: capacity.group_shift, ..Self::default() };
        u32::try_from(capacity.chunks).ok()?;
        chains.chunks.try_reserve_exact(capacity.chunks).ok()?;
        chains.kept.reserve(capacity.deltas.min(128 << capacity.group_shift));
        Some(chains)
    }

    pub fn grow(&mut self, pages: usize) {
        self.groups.resize(pages.div_ceil(1 << self.group_shift), Group::new_zeroed());
    }

    pub fn used_chunks(&self) -> usize {
        self.used_chunks
    }

    /// The most memory that it has touched.
    pub fn bytes(&self) -> usize {
        let chunks = self.chunks.len();
        chunks * size_of::<Chunk>() + chunks.min(self.groups.len()) * size_of::<Group>()
    }

    /// A page's group, and its number there.
    fn place(&self, page: usize) -> (usize, usize) {
        (page >> self.group_shift, page % (1 << self.group_shift))
    }

    pub fn prefetch(&self, page: usize) {
        prefetch(&self.groups[self.place(page).0]);
    }

    /// For where the page's next delta will go.
    #[inline]
    pub fn prefetch_top(&self, page: usize) {
        let top = self.groups[self.place(page).0].top;
        self.chunks.get((top as usize).wrapping_sub(1)).into_iter().for_each(prefetch);
    }

    pub fn has_deltas(&self, page: usize) -> bool {
        let (group, member) = self.place(page);
        self.groups[group].with_deltas >> member & 1 == 1
    }

    /// Whether its deltas have moved to a dirty frame, and the index does not show them yet.
    pub fn has_moved(&self, page: usize) -> bool {
        let (group, member) = self.place(page);
        self.groups[group].moved >> member & 1 == 1
    }

    /// Adds the newest delta of a page, or if `replayed` the oldest. Returns how many it counts as.
    #[inline(always)]
    pub fn add(&mut self, delta: &Delta, checkpoint: u64, replayed: bool) -> usize {
        let (group, member) = self.place(delta.page());
        invariant!(!self.has_moved(delta.page()), "a dirty page takes no delta");
        let flags =
            (checkpoint as u32) << Head::STAMP_SHIFT | (Head::REPLAYED * u32::from(replayed));
        let stored = |(first, a): (usize, Word), (second, b): (usize, Word)| {
            let places = first << Head::PLACE_SHIFT | (second - first) << Head::GAP_SHIFT;
            let head = flags | (places | member) as u32 | (Head::TWO_ENTRIES * u32::from(a != b));
            Stored { head: Head(head), entries: [a.0, b.0] }
        };
        let [first, second] = delta.changes();
        if second.0.wrapping_sub(first.0) < Head::GAPS {
            self.push(group, stored(first, second));
            return 1;
        }
        // The log's format allows two words of different rows.
        [first, second].into_iter().for_each(|change| self.push(group, stored(change, change)));
        2
    }

    #[inline(always)]
    fn push(&mut self, group: usize, Stored { head, entries }: Stored) {
        let (count, top) = (2 + u8::from(head.has(Head::TWO_ENTRIES)), &mut self.groups[group]);
        top.with_deltas |= 1 << head.member();
        let Some(free) = top.free.checked_sub(count) else {
            return self.push_across(group, &[head.0, entries[0], entries[1]][..count.into()]);
        };
        let words = &mut self.chunks[top.top as usize - 1].words;
        words[usize::from(top.free - 1)] = entries[1];
        words[free.into()..][..2].copy_from_slice(&[head.0, entries[0]]);
        top.free = free;
    }

    /// Pushes words that do not all fit in the top chunk.
    fn push_across(&mut self, group: usize, words: &[u32]) {
        let mut top = self.groups[group];
        for &word in words.iter().rev() {
            if top.free == 0 {
                (top.top, top.free) = (self.add_chunk(top.top), CHUNK_WORDS as u8);
            }
            top.free -= 1;
            self.chunks[top.top as usize - 1].words[usize::from(top.free)] = word;
        }
        self.groups[group] = top;
    }

    /// Returns the name of a chunk that lies on `below`.
    fn add_chunk(&mut self, below: u32) -> u32 {
        let chunk = Chunk { next: below, words: [0; CHUNK_WORDS] };
        self.used_chunks += 1;
        if let Some(spare) = self.chunks.get_mut((self.spare_chunks as usize).wrapping_sub(1)) {
            return std::mem::replace(&mut self.spare_chunks, std::mem::replace(spare, chunk).next);
        }
        self.chunks.push(chunk);
        self.chunks.len() as u32
    }

    /// A group's deltas, from the top.
    fn stack(&self, group: usize) -> impl Iterator<Item = Stored> {
        let Group { top, free, .. } = self.groups[group];
        let chunk = |name: u32| self.chunks.get((name as usize).wrapping_sub(1));
        let (mut below, mut rest) = chunk(top)
            .map_or((0, [].iter()), |top| (top.next, top.words[usize::from(free)..].iter()));
        let mut pop = move || {
            rest.next().copied().or_else(|| {
                (below, rest) = chunk(below).map(|it| (it.next, it.words.iter()))?;
                rest.next().copied()
            })
        };
        std::iter::from_fn(move || {
            let (head, first) = (Head(pop()?), pop()?);
            let second = if head.has(Head::TWO_ENTRIES) { pop()? } else { first };
            Some(Stored { head, entries: [first, second] })
        })
    }

    fn of_page(&self, page: usize) -> impl Iterator<Item = Stored> {
        let (group, member) = self.place(page);
        self.stack(group).filter(move |it| it.head.member() == member)
    }

    /// The low bits of the checkpoint of a page's newest delta.
    pub fn newest_stamp(&self, page: usize) -> Option<u64> {
        let mut deltas = self.has_deltas(page).then(|| self.of_page(page))?;
        let top = deltas.next()?;
        let newest = if top.head.has(Head::REPLAYED) { deltas.last().unwrap_or(top) } else { top };
        Some((newest.head.0 >> Head::STAMP_SHIFT).into())
    }

    /// Brings a page's entries up to date. Returns how many deltas that took.
    pub fn apply(&self, page: usize, entries: &mut [Word]) -> usize {
        let mut is_final = [0u64; PLACES / 64];
        let apply = |delta: Stored| {
            for (place, entry) in delta.changes() {
                if is_final[place / 64] >> (place % 64) & 1 == 0 {
                    entries[place] = entry;
                    is_final[place / 64] |=
                        u64::from(!delta.head.has(Head::REPLAYED)) << (place % 64);
                }
            }
        };
        self.of_page(page).map(apply).count()
    }

    /// Frees the deltas of a page that has some, and notes that they have moved. Returns how many.
    pub fn move_out(&mut self, page: usize) -> usize {
        let ((number, member), mut kept) = (self.place(page), std::mem::take(&mut self.kept));
        kept.extend(self.stack(number));
        let before = kept.len();
        kept.retain(|it| it.head.member() != member);
        let group = &mut self.groups[number];
        while let Some(chunk) = self.chunks.get_mut((group.top as usize).wrapping_sub(1)) {
            let spare = std::mem::replace(&mut self.spare_chunks, group.top);
            group.top = std::mem::replace(&mut chunk.next, spare);
            self.used_chunks -= 1;
        }
        group.free = 0;
        group.with_deltas &= !(1 << member);
        group.moved |= 1 << member;
        let freed = before - kept.len();
        kept.drain(..).rev().for_each(|delta| self.push(number, delta));
        self.kept = kept;
        freed
    }

    /// The index now shows all of a page's changes.
    pub fn forget_move(&mut self, page: usize) {
        if self.has_moved(page) {
            let (group, member) = self.place(page);
            self.groups[group].moved &= !(1 << member);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_page_gets_back_its_own_deltas_as_its_neighbours_come_and_go() {
        const PAGES: usize = 20;
        for seed in 0..40 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let capacity = Capacity::within(PAGES, PAGES << (seed % 7), usize::MAX);
            let mut chains = Chains::new(capacity).unwrap();
            let mut model = [([Word(9); PAGE_WORDS], 0); PAGES];
            for turn in 0..600 {
                let (page, replayed) = (rng.usize(..PAGES), turn < 100);
                if !replayed && rng.u32(..8) == 0 && chains.has_deltas(page) {
                    assert_eq!(chains.move_out(page), model[page].1, "seed {seed}");
                    assert!(chains.has_moved(page) && !chains.has_deltas(page), "seed {seed}");
                    chains.forget_move(page);
                    model[page] = ([Word(9); PAGE_WORDS], 0);
                }
                let first = [rng.usize(..4), rng.usize(..PAGE_WORDS)][rng.usize(..2)];
                let second = (first + rng.usize(1..40)) % PAGE_WORDS;
                let changes = [first, second].map(|place| (place, Word(rng.u32(..3))));
                model[page].1 += chains.add(&Delta::new(page, changes), 7, replayed);
                for (place, entry) in changes {
                    if !replayed || model[page].0[place] == Word(9) {
                        model[page].0[place] = entry;
                    }
                }
            }
            for (page, (expected, count)) in model.into_iter().enumerate() {
                let mut entries = [Word(9); PAGE_WORDS];
                assert_eq!(chains.apply(page, &mut entries), count, "seed {seed}");
                assert!(entries == expected, "seed {seed}");
                chains.move_out(page);
            }
            assert_eq!(chains.used_chunks(), 0, "seed {seed}");
        }
    }

    #[test]
    fn a_first_write_takes_two_words_and_an_overwrite_three() {
        for (parity, chunks) in [(5, 2), (6, 3)] {
            let mut chains = Chains::new(Capacity::within(1, 99, usize::MAX)).unwrap();
            let delta = Delta::new(0, [(0, Word(5)), (31, Word(parity))]);
            (0..CHUNK_WORDS).for_each(|_| _ = chains.add(&delta, 1, false));
            assert_eq!(chains.used_chunks(), chunks);
        }
    }
}
