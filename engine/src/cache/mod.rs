//! One lane's cache of checksum pages. The lane alone changes it; any core reads it, without a lock.
//!
//! Each word is atomic, and `format::entry` says why that is enough for an entry. What a reader must guard against
//! is the frame being given to another page. Each frame is a seqlock for that.
//!
//! Invariants:
//! - A frame's version is odd exactly while it holds no usable page, and rises at each change
//!   between the two. Its page changes only while the version is odd.
//! - A page has one frame at most.
//! - So a `read` that succeeds gives words that the page had, each at some moment of the call. It may
//!   miss a page that is there, which only sends the request through the lane.
//!
//! `lane::checksums::frames` decides which pages stay. `model` checks every order of these atomics.

#[cfg(not(all(test, feature = "model")))]
mod words;

#[cfg(not(all(test, feature = "model")))]
pub use self::words::prefetch;
#[cfg(not(all(test, feature = "model")))]
use self::words::{fill, zeroed};
use crate::format::entry::Word;
#[cfg(all(test, feature = "model"))]
pub use crate::model::prefetch;
#[cfg(all(test, feature = "model"))]
use crate::model::{fill, zeroed};
use crate::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, fence};
use crate::units::Page;

const NO_PAGE: u64 = u64::MAX;
/// The model wants chains.
const BUCKETS_PER_FRAME: usize = if cfg!(all(test, feature = "model")) { 1 } else { 4 };

/// A place for one page in the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Frame(pub u32);

/// All zeros until the frame is first assigned, so that unused frames cost no memory.
#[derive(Default)]
pub struct Header {
    page: AtomicU64,
    version: AtomicU64,
    /// The next frame in the same bucket. This and the buckets hold a frame's number plus one.
    next: AtomicU32,
    /// Used since the eviction clock last passed.
    recent: AtomicBool,
    /// How many of its words are not zero.
    written: AtomicU32,
}

pub struct Cache {
    buckets: Box<[AtomicU32]>,
    bucket_bits: u32,
    headers: Box<[Header]>,
    words: Box<[AtomicU32]>,
    page_words: usize,
}

impl Cache {
    pub fn new(frames: usize, page_words: usize) -> Option<Self> {
        let words = zeroed(frames.checked_mul(page_words).filter(|_| frames < 1 << 30)?)?;
        // With most buckets empty, most misses look at no header.
        let buckets = (BUCKETS_PER_FRAME * frames).next_power_of_two().max(2);
        Some(Self {
            buckets: zeroed(buckets)?,
            bucket_bits: buckets.ilog2(),
            headers: zeroed(frames)?,
            words,
            page_words,
        })
    }

    pub fn frames(&self) -> usize {
        self.headers.len()
    }

    fn bucket(&self, page: Page) -> &AtomicU32 {
        // Neighbours share a cache line. The high bits are mixed in, so strides do not collide.
        let mixed = (page.0 >> self.bucket_bits).wrapping_mul(0x9e37_79b9).wrapping_add(page.0);
        &self.buckets[mixed as usize & (self.buckets.len() - 1)]
    }

    fn header(&self, frame: Frame) -> &Header {
        &self.headers[frame.0 as usize]
    }

    #[inline(always)]
    fn words(&self, frame: Frame) -> &[AtomicU32] {
        &self.words[frame.0 as usize * self.page_words..][..self.page_words]
    }

    /// The frame that `page` has been given, whether or not it is loaded yet.
    #[inline]
    pub fn find(&self, page: Page) -> Option<Frame> {
        let mut next = self.bucket(page).load(Acquire);
        // Frames move between chains while a reader walks one, so the walk is bounded.
        for _ in 0..self.frames() {
            let header = self.headers.get(next.checked_sub(1)? as usize)?;
            if header.page.load(Relaxed) == page.0 {
                if !header.recent.load(Relaxed) {
                    header.recent.store(true, Relaxed);
                }
                return Some(Frame(next - 1));
            }
            next = header.next.load(Acquire);
        }
        None
    }

    /// From any thread: fills `out` with the words of `page` at each `place` of their index.
    /// Returns false if the page is not here.
    #[inline(always)]
    pub fn read(&self, page: Page, place: impl Fn(usize) -> usize, out: &mut [Word]) -> bool {
        let Some(frame) = self.find(page) else { return false };
        let (header, words) = (self.header(frame), self.words(frame));
        let version = header.version.load(Acquire);
        let held = header.page.load(Relaxed);
        for (index, entry) in out.iter_mut().enumerate() {
            *entry = Word(words[place(index)].load(Relaxed));
        }
        fence(Acquire);
        version % 2 == 0 && held == page.0 && header.version.load(Relaxed) == version
    }

    /// From any thread, as a hint: whether `page` is here with no unwritten block. If so, this also
    /// prefetches the entry `first`, which the reader will want when its data has come.
    pub fn is_fully_written(&self, page: Page, first: usize) -> bool {
        let is_full = |&frame: &Frame| {
            let header = self.header(frame);
            header.written.load(Relaxed) as usize == self.page_words
                && header.version.load(Relaxed).is_multiple_of(2)
        };
        self.find(page).filter(is_full).map(|frame| self.prefetch(frame, first)).is_some()
    }

    /// From any thread: starts what a `read` will want on its way into the CPU's cache, if `page` is
    /// first in its bucket. Unlike a search, this waits for nothing that is likely to be far away.
    #[inline]
    pub fn prefetch_page(&self, page: Page, entry: usize) {
        if let Some(frame) = self.bucket(page).load(Relaxed).checked_sub(1).map(Frame) {
            prefetch(self.header(frame));
            self.prefetch(frame, entry);
        }
    }

    pub fn prefetch_bucket_of(&self, frame: Frame) {
        prefetch(self.bucket(self.page(frame)));
    }

    /// Starts an entry on its way into the CPU's cache.
    pub fn prefetch(&self, frame: Frame, entry: usize) {
        prefetch(&self.words(frame)[entry]);
    }

    /// One word of a frame. For the lane, which knows that it stays put.
    #[inline(always)]
    pub fn word(&self, frame: Frame, place: usize) -> Word {
        Word(self.words(frame)[place].load(Relaxed))
    }

    /// Those from `first` on.
    pub fn entries(&self, frame: Frame, first: usize) -> impl ExactSizeIterator<Item = Word> {
        self.words(frame)[first..].iter().map(|word| Word(word.load(Relaxed)))
    }

    pub fn store(&self, frame: Frame, first: usize, entries: impl Iterator<Item = Word>) {
        let count = &self.header(frame).written;
        let mut written = count.load(Relaxed);
        for (word, entry) in self.words(frame)[first..].iter().zip(entries) {
            written += u32::from(entry != Word::UNWRITTEN);
            written -= u32::from(Word(word.load(Relaxed)) != Word::UNWRITTEN);
            word.store(entry.0, Relaxed);
        }
        count.store(written, Relaxed);
    }

    /// Whether every entry of a frame is unwritten.
    pub fn is_empty(&self, frame: Frame) -> bool {
        self.header(frame).written.load(Relaxed) == 0
    }

    pub fn page(&self, frame: Frame) -> Page {
        Page(self.header(frame).page.load(Relaxed))
    }

    /// Whether the frame was used since this was last asked.
    pub fn take_recent(&self, frame: Frame) -> bool {
        let recent = &self.header(frame).recent;
        let was = recent.load(Relaxed);
        recent.store(false, Relaxed);
        was
    }

    /// Takes the frame away from its page, if it has one.
    pub fn vacate(&self, frame: Frame) {
        let header = self.header(frame);
        let page = self.page(frame);
        if page.0 == NO_PAGE || header.version.load(Relaxed) == 0 {
            return;
        }
        header.version.store(header.version.load(Relaxed) | 1, Relaxed);
        // Whoever sees anything written after this also sees the odd version.
        fence(Release);
        let mut link = self.bucket(page);
        while link.load(Relaxed) != frame.0 + 1 {
            link = &self.headers[link.load(Relaxed) as usize - 1].next;
        }
        link.store(header.next.load(Relaxed), Release);
        header.page.store(NO_PAGE, Relaxed);
    }

    /// Gives the frame to `page`. Readers pass it by until `open`.
    pub fn assign(&self, frame: Frame, page: Page) {
        debug_assert_eq!(self.find(page), None, "a page has one frame at most");
        self.vacate(frame);
        let (header, bucket) = (self.header(frame), self.bucket(page));
        header.version.store(header.version.load(Relaxed) | 1, Relaxed);
        header.page.store(page.0, Relaxed);
        header.recent.store(true, Relaxed);
        header.next.store(bucket.load(Relaxed), Release);
        bucket.store(frame.0 + 1, Release);
    }

    /// Fills an assigned frame, and lets readers in.
    pub fn open(&self, frame: Frame, entries: &[Word]) {
        let version = &self.header(frame).version;
        invariant!(
            version.load(Relaxed) % 2 == 1,
            "a frame is filled only while readers pass it by"
        );
        let entries = &entries[..self.page_words];
        fill(self.words(frame), entries);
        let written = entries.iter().map(|&entry| u32::from(entry != Word::UNWRITTEN)).sum();
        self.header(frame).written.store(written, Relaxed);
        version.store(version.load(Relaxed) + 1, Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_frames_than_can_be_named_are_refused() {
        assert!(Cache::new(1 << 30, 0).is_none() && Cache::new(4, 1).is_some());
    }

    #[test]
    fn a_page_is_readable_only_between_open_and_vacate() {
        let cache = Cache::new(2, 6).unwrap();
        let mut out = [Word::default(); 2];
        cache.assign(Frame(1), Page(7));
        assert!(!cache.read(Page(7), |index| index, &mut out));
        cache.open(Frame(1), &[10, 11, 12, 13, 14, 15].map(Word));
        assert!(cache.read(Page(7), |index| 1 + 3 * index, &mut out));
        assert_eq!(out, [Word(11), Word(14)]);
        cache.assign(Frame(1), Page(8));
        assert_eq!((cache.find(Page(7)), cache.find(Page(8))), (None, Some(Frame(1))));
    }

    #[test]
    fn pages_that_share_a_bucket_are_found_whichever_leaves() {
        let cache = Cache::new(3, 1).unwrap();
        let shares = |page: &Page| std::ptr::eq(cache.bucket(*page), cache.bucket(Page(0)));
        let pages: Vec<_> = (0..).map(Page).filter(shares).take(3).collect();
        for leaving in 0..3 {
            (0..3).for_each(|frame| cache.vacate(Frame(frame)));
            (0..3).zip(&pages).for_each(|(frame, &page)| cache.assign(Frame(frame), page));
            cache.vacate(Frame(leaving));
            for (frame, &page) in (0..3).zip(&pages) {
                assert_eq!(cache.find(page), (frame != leaving).then_some(Frame(frame)));
            }
        }
    }

    #[test]
    fn a_page_is_fully_written_only_while_no_entry_is_unwritten() {
        let cache = Cache::new(1, 3).unwrap();
        cache.assign(Frame(0), Page(7));
        cache.open(Frame(0), &[5, 0, 5].map(Word));
        assert!(!cache.is_fully_written(Page(7), 0));
        cache.store(Frame(0), 1, [Word::LOST].into_iter());
        assert!(cache.is_fully_written(Page(7), 0));
        cache.store(Frame(0), 2, [Word::UNWRITTEN].into_iter());
        assert!(!cache.is_fully_written(Page(7), 0));
    }

    #[test]
    fn a_reader_on_another_thread_never_sees_another_pages_entries() {
        let cache = Cache::new(2, 64).unwrap();
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for turn in (0..).take_while(|_| !done.load(Relaxed)) {
                    let (frame, page) = (Frame(turn % 2), turn % 6);
                    cache.assign(frame, Page(page.into()));
                    cache.open(frame, &[Word(page); 64]);
                }
            });
            let mut out = [Word::default(); 64];
            let hits = (0..6).cycle().filter_map(|page| {
                let hit = cache.read(Page(page.into()), |index| index, &mut out);
                hit.then_some(out == [Word(page); 64])
            });
            let wrong = hits.take(50_000).filter(|right| !right).count();
            done.store(true, Relaxed);
            assert_eq!(wrong, 0);
        });
    }
}
