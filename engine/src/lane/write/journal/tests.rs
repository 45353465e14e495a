use super::*;
use crate::Level;
use crate::fixtures::{array, holds, woken};

/// Its ring has 8 blocks, and a transaction reserves 2.
fn journal() -> (Journal, Scheduler) {
    let scheduler = Scheduler::default();
    (Journal::new(&Context { array: array(Level::Raid5, 3), number: 0 }, &scheduler), scheduler)
}

fn append(journal: &Journal, transaction: usize, stage: Stage) -> Ticket {
    journal.append(transaction, stage, |out| out.push(0))
}

fn write_batch(journal: &Journal) -> BatchId {
    let batch = journal.begin_batch(|_, _| {});
    journal.end_batch();
    batch.id
}

fn make_ready(journal: &Journal, transaction: usize) {
    journal.begin(transaction);
    journal.prepared(transaction);
    append(journal, transaction, Stage::Ready);
    write_batch(journal);
    journal.writing_in_place(transaction);
}

fn commit(journal: &Journal, transaction: usize) -> BatchId {
    append(journal, transaction, Stage::Commit);
    let batch = write_batch(journal);
    journal.end(transaction);
    batch
}

#[test]
fn an_item_appended_while_a_batch_is_in_flight_waits_for_the_next() {
    let (journal, scheduler) = journal();
    let first = append(&journal, 0, Stage::Commit);
    let batch = journal.begin_batch(|_, items| assert_eq!(items.len(), 1));
    let second = append(&journal, 1, Stage::Commit);
    assert!(!holds(&scheduler, 4, || journal.is_durable(first)));
    journal.end_batch();
    assert_eq!(woken(&scheduler), [4]);
    assert!(journal.is_durable(first) && !journal.is_durable(second));
    assert_eq!(journal.begin_batch(|_, _| {}).previous, batch.id);
}

#[test]
fn a_commit_waits_to_share_a_batch_with_a_transaction_that_is_preparing() {
    let (journal, scheduler) = journal();
    make_ready(&journal, 0);
    journal.begin(1);
    append(&journal, 0, Stage::Commit);
    assert!(!holds(&scheduler, 9, || journal.is_batch_due()));
    journal.prepared(1);
    assert_eq!(woken(&scheduler), [9]);
    assert!(journal.is_batch_due());
}

#[test]
fn an_open_transaction_holds_the_tail_back_however_many_others_end() {
    let (journal, _) = journal();
    make_ready(&journal, 0);
    let before = commit(&journal, 0);
    make_ready(&journal, 1);
    let moment = journal.now();
    make_ready(&journal, 0);
    commit(&journal, 0);
    assert_eq!(journal.checkpointable(), before);
    assert!(!journal.have_all_ended(moment));
    let last = commit(&journal, 1);
    assert_eq!(journal.checkpointable(), last);
    assert!(journal.have_all_ended(moment) && journal.is_idle());
}

#[test]
fn a_full_ring_admits_nothing_until_a_checkpoint_frees_it() {
    let (journal, scheduler) = journal();
    for written in 1..=4 {
        make_ready(&journal, 0);
        commit(&journal, 0);
        assert_eq!(journal.wants_checkpoint(), written >= 2);
    }
    assert!(!holds(&scheduler, 2, || journal.has_room()));
    journal.advance_tail(journal.checkpointable());
    assert_eq!(woken(&scheduler), [2]);
    assert!(journal.has_room() && !journal.can_advance_tail());
}

#[test]
#[should_panic = "only once its ready item is durable"]
fn writing_in_place_too_early_is_noticed() {
    let (journal, _) = journal();
    journal.begin(0);
    append(&journal, 0, Stage::Ready);
    journal.begin_batch(|_, _| {});
    journal.writing_in_place(0);
}

#[test]
#[should_panic = "passes no item of an open transaction"]
fn a_checkpoint_past_a_ready_item_is_noticed() {
    let (journal, _) = journal();
    make_ready(&journal, 0);
    journal.advance_tail(journal.head());
}
