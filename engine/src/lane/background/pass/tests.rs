use super::*;
use crate::Level;
use crate::fixtures::{array, holds, woken};
use crate::format::entry::Word;
use crate::format::log::Delta;
use crate::format::node::NodeRef;
use crate::format::root::Root;
use crate::lane::checksums::chains::Capacity;
use crate::lane::checksums::shard::Usage;
use crate::lane::parts::Parts;
use crate::units::Slot;

/// The last checkpoint.
const DURABLE: u64 = 9;

/// A lane in which each of these pages was last written by the checkpoint given with it.
fn lane(pages: &[(usize, u64)]) -> (Parts, Scheduler) {
    let (lane, scheduler) = Parts::for_test(&array(Level::Raid6, 4), 2);
    let shard = lane.shards.lead();
    shard.resume(&Root { number: DURABLE, ..Root::default() });
    for &(page, checkpoint) in pages {
        let reference = NodeRef::default().rewritten(0, checkpoint, false);
        shard.index.set(shard.index.node(0, page), reference);
        shard.index.set(shard.index.node(1, shard.index.parent(page)), reference);
    }
    (lane, scheduler)
}

fn rebuild(slot: u8, since: u64) -> Rebuild {
    Rebuild { id: 100 + u64::from(slot), slot: Slot(slot), since: vec![since] }
}

/// Each page that one worker is given, with the bits of the slots that it is for.
fn run(passes: &Passes, rebuilds: &[Rebuild]) -> Vec<(u64, u32)> {
    passes.begin(Pass::Rebuild(rebuilds.to_vec()));
    passes.open(passes.shards.lead());
    let page = || {
        let (page, Work::Rebuild(slots)) = passes.take_page(0)? else { panic!("a scrub") };
        passes.page_done(0);
        Some((page.0, slots.bits()))
    };
    std::iter::from_fn(page).collect()
}

#[test]
fn a_returning_member_gets_exactly_the_pages_written_after_its_checkpoint() {
    // The last page is being written by the checkpoint that is running now.
    let (Parts { passes, .. }, _) = &lane(&[(0, 4), (1, 5), (2, 6), (7, DURABLE + 1)]);
    let pages = run(passes, &[rebuild(0, 5), rebuild(1, 0)]);
    assert_eq!(pages, [(0, 0b10), (1, 0b10), (2, 0b11), (7, 0b11)]);
    assert_eq!(passes.try_close(), Some(Outcome::Finished));
}

#[test]
fn a_page_that_exists_only_as_deltas_is_found_even_as_it_turns_dirty() {
    let (Parts { passes, shards, .. }, _) = &lane(&[]);
    let shard = shards.lead();
    shard.allow_deltas(Capacity::within(16, 10, usize::MAX));
    shard.grow_log();
    for page in [5, 13] {
        assert!(shard.try_add_deltas(&[Delta::new(page, [(0, Word(2)); 2])], Usage::default()));
    }
    shard.page_dirtied(13);
    assert_eq!(run(passes, &[rebuild(0, DURABLE)]), [(5, 1), (13, 1)]);
}

#[test]
fn a_rebuild_goes_on_from_its_own_mark_and_never_from_another_s() {
    let (Parts { passes, .. }, _) = &lane(&[(0, 1), (1, 1), (2, 1)]);
    let mut marks = Marks::default();
    marks.rebuilds[0] = RebuildMark { id: 100, since: 0, cursor: 1 };
    marks.rebuilds[1] = RebuildMark { id: 55, since: 8, cursor: 2 };
    passes.resume(passes.shards.lead(), marks);
    assert_eq!(run(passes, &[rebuild(0, 0), rebuild(1, 0)]), [(0, 0b10), (1, 0b11), (2, 0b11)]);
}

#[test]
fn the_mark_follows_the_slowest_worker_and_a_cancelled_pass_waits_for_it() {
    let (Parts { passes, .. }, scheduler) = &lane(&[(1, 1), (3, 1), (6, 1)]);
    passes.begin(Pass::Scrub(1));
    assert!(!holds(scheduler, 4, || passes.take_page(0).is_some()));
    passes.open(passes.shards.lead());
    assert_eq!(woken(scheduler), [4]);
    let taken = [0, 1].map(|worker| passes.take_page(worker));
    assert_eq!(taken, [Some((Page(1), Work::Scrub)), Some((Page(3), Work::Scrub))]);
    passes.page_done(1);
    passes.cancel();
    assert_eq!((passes.marks(passes.shards.lead()).scrub.cursor, passes.try_close()), (1, None));
    assert_eq!(passes.take_page(1), None);
    passes.page_done(0);
    assert_eq!(
        (passes.marks(passes.shards.lead()).scrub.cursor, passes.try_close()),
        (4, Some(Outcome::Cancelled))
    );
}
