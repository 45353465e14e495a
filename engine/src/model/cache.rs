//! A port reads the cache while its lane moves frames from page to page.

use super::{check, race};
use crate::cache::{Cache, Frame};
use crate::format::entry::Word;
use crate::units::Page;

const ENTRIES: usize = 2;

/// No two pages have an entry in common, and none is that of a new frame.
fn entries(page: u64) -> [Word; ENTRIES] {
    std::array::from_fn(|index| Word(100 * (page as u32 + 1) + index as u32))
}

fn load(cache: &Cache, frame: u32, page: u64) {
    cache.assign(Frame(frame), Page(page));
    cache.open(Frame(frame), &entries(page));
}

fn read(cache: &Cache, page: u64) -> Option<[Word; ENTRIES]> {
    let mut out = [Word::UNWRITTEN; ENTRIES];
    cache.read(Page(page), |index| index, &mut out).then_some(out)
}

/// Fills the frames with the pages `before`. Then reads `page` while `lane` runs, which may miss but
/// must not lie, and again afterwards, which must find it if and only if it `stays`.
fn check_read(before: &'static [u64], lane: fn(&Cache), page: u64, stays: bool) {
    check(move || {
        let cache = Cache::new(before.len().max(1), ENTRIES).unwrap();
        (0..).zip(before).for_each(|(frame, &page)| load(&cache, frame, page));
        let ((), found) = race(|| lane(&cache), || read(&cache, page));
        assert!(found.is_none_or(|found| found == entries(page)), "page {page} gave {found:?}");
        assert_eq!(read(&cache, page), stays.then(|| entries(page)));
    });
}

#[test]
fn a_page_that_is_being_loaded_is_seen_whole_or_not_at_all() {
    check_read(&[], |cache| load(cache, 0, 1), 1, true);
}

#[test]
fn a_page_never_shows_the_entries_of_the_frames_last_page() {
    check_read(&[1], |cache| load(cache, 0, 2), 2, true);
}

#[test]
fn a_page_never_shows_the_entries_of_the_frames_next_page() {
    check_read(&[1], |cache| load(cache, 0, 2), 1, false);
}

#[test]
fn a_frame_that_goes_to_another_page_and_back_does_not_fool_a_reader() {
    check_read(&[1], |cache| [2, 1].into_iter().for_each(|page| load(cache, 0, page)), 1, true);
}

#[test]
fn a_frame_whose_load_failed_stays_closed() {
    let lane = |cache: &Cache| {
        cache.assign(Frame(0), Page(2));
        cache.vacate(Frame(0));
        cache.assign(Frame(0), Page(1));
    };
    check_read(&[1], lane, 1, false);
}

/// Two frames have two buckets, so some of these pages share a chain, and some change chains.
#[test]
fn a_walk_along_a_chain_ends_while_its_frames_are_relinked() {
    let swap_places = |cache: &Cache| {
        let second = cache.page(Frame(1));
        cache.vacate(Frame(1));
        load(cache, 1, 4);
        cache.assign(Frame(0), second);
    };
    for before in [&[0, 1], &[0, 3]] {
        for (page, stays) in [(0, false), (4, true), (5, false)] {
            check_read(before, swap_places, page, stays);
        }
    }
}

#[test]
fn an_entry_that_is_being_stored_is_old_or_new_and_the_page_stays_readable() {
    check(|| {
        let cache = Cache::new(1, ENTRIES).unwrap();
        load(&cache, 0, 1);
        let ([first, old], new) = (entries(1), Word(7));
        let ((), found) = race(|| cache.store(Frame(0), 1, [new].into_iter()), || read(&cache, 1));
        assert!(found == Some([first, old]) || found == Some([first, new]), "{found:?}");
    });
}
