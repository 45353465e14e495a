use super::*;
use crate::Level;
use crate::fixtures::{array, holds, woken};

fn shard(limit: usize, checkpoint: u64) -> (Shard, Scheduler) {
    let scheduler = Scheduler::default();
    let shard = Shard::new(&Context { array: array(Level::Raid5, 3), number: 0 }, 0, &scheduler);
    assert!(shard.index.allocate());
    shard.allow_deltas(Capacity::within(shard.index.len(0), limit, usize::MAX));
    shard.resume(&Root { number: checkpoint, ..Root::default() });
    shard.grow_log();
    (shard, scheduler)
}

fn add(shard: &Shard, page: usize) -> bool {
    shard.try_add_deltas(&[Delta::new(page, [(0, Word(2)); 2])], Usage { used: 1, lost: 0 })
}

/// Does a checkpoint's bookkeeping, with `meanwhile` after it has begun.
fn checkpoint(shard: &Shard, meanwhile: impl FnOnce()) -> Root {
    let mut root = Root::default();
    shard.begin_checkpoint(&mut root);
    meanwhile();
    (0..)
        .map_while(|index| shard.log().frozen_block(index).map(drop))
        .for_each(|()| _ = root.log.push(Digest::default()));
    shard.complete_root(&mut root);
    shard.roots.adopt(&root);
    shard.end_checkpoint(&root, false);
    root
}

#[test]
fn a_root_counts_the_deltas_that_it_logs_and_no_later_ones() {
    let (shard, _) = shard(10, 4);
    add(&shard, 0);
    let first = checkpoint(&shard, || assert!(add(&shard, 1)));
    assert_eq!((first.used_blocks, first.log.tail, first.log.head), (1, 0, 1));
    assert!(!shard.page_changed_after(0, 5) && shard.page_changed_after(1, 5));
    shard.page_dirtied(0);
    let second = checkpoint(&shard, || {
        shard.page_saved(0, Some((Digest::default(), false)), Usage::default())
    });
    assert_eq!((second.used_blocks, second.log.tail, second.log.head), (2, 1, 2));
    assert!(shard.has_unsaved());
    checkpoint(&shard, || {});
    assert!(!shard.has_unsaved());
}

#[test]
fn a_full_table_asks_for_merges_and_refuses_deltas() {
    let (shard, scheduler) = shard(3, 0);
    assert!(!holds(&scheduler, 6, || shard.pressure() == Pressure::High));
    assert_eq!([0, 1, 2, 3].map(|page| add(&shard, page)), [true, true, true, false]);
    assert_eq!((woken(&scheduler), shard.pressure()), (vec![6], Pressure::High));
    assert!(shard.offer_merge(|page| page == 0));
    shard.end_merges(true);
    assert_eq!(shard.pressure(), Pressure::Low);
    scheduler.set_time(MERGE_RETRY);
    assert_eq!(shard.pressure(), Pressure::High);
}

#[test]
fn stamps_that_could_wrap_are_kept_away_from() {
    let (shard, _) = shard(10, 1 << 28);
    shard.index.set(shard.index.node(0, 3), NodeRef::default().rewritten(7, 1, false));
    assert!(!add(&shard, 3) && add(&shard, 4));
    assert_eq!(shard.pressure(), Pressure::Low);
    let deltas = &[Delta::new(5, [(0, Word(2)); 2])];
    shard.replay(0, &LogBlock { checkpoint: 1 << 27, previous: Digest::default(), deltas });
    assert_eq!(shard.pressure(), Pressure::High);
}
