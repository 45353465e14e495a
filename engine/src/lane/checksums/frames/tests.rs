use super::*;
use crate::Level;
use crate::fixtures::{array, holds, woken};
use crate::format::node::NodeRef;
use crate::lane::parts::Parts;

fn lane(frames: usize) -> (Parts, Scheduler) {
    Parts::for_test(&array(Level::Raid5, 3), frames)
}

fn dirty(frames: &Frames, page: u64, used: i64) -> Frame {
    let frame = frames.pin(Page(page)).unwrap();
    frames.mark_dirty(frame, Usage { used, lost: 0 });
    frames.unpin(frame);
    frame
}

#[test]
fn a_dirty_page_keeps_its_frame_until_it_is_durable() {
    let (Parts { frames, .. }, scheduler) = &lane(2);
    let _pinned = frames.pin(Page(0)).unwrap();
    let frame = dirty(frames, 1, 1);
    assert!(!holds(scheduler, 7, || frames.pin(Page(2)).is_some()));
    let mut saving = Vec::new();
    frames.begin_save(&mut saving);
    assert_eq!(frames.mark_clean(frame), Usage { used: 1, lost: 0 });
    assert_eq!((frames.pin(Page(2)), woken(scheduler)), (None, vec![]));
    frames.end_save(&mut saving);
    assert_eq!((woken(scheduler), frames.pin(Page(2))), (vec![7], Some(frame)));
}

#[test]
fn a_page_that_changes_after_it_was_copied_out_is_saved_again() {
    let (Parts { frames, .. }, _) = &lane(4);
    let (early, late) = (dirty(frames, 0, 1), dirty(frames, 1, 1));
    let mut saving = Vec::new();
    frames.begin_save(&mut saving);
    frames.mark_clean(early);
    [0, 1].into_iter().for_each(|page| _ = dirty(frames, page, 10));
    assert_eq!(frames.mark_clean(late).used, 11);
    frames.end_save(&mut saving);
    frames.begin_save(&mut saving);
    assert_eq!((saving, frames.mark_clean(early).used), (vec![early], 10));
}

#[test]
fn a_quarter_of_the_frames_dirty_start_a_write_back_and_half_stop_writes() {
    let (Parts { frames, .. }, scheduler) = &lane(12);
    assert!(!holds(scheduler, 3, || frames.wants_write_back()));
    for page in 1..=6 {
        dirty(frames, page, 0);
        assert_eq!((frames.wants_write_back(), frames.is_too_dirty()), (page >= 3, page == 6));
    }
    assert_eq!(woken(scheduler), [3]);
}

#[test]
fn a_written_page_is_loaded_and_if_that_fails_the_next_use_tries_again() {
    let (lane, scheduler) = &lane(2);
    let frames = &lane.frames;
    let index = &lane.shards.lead().index;
    index.set(index.node(0, 5), NodeRef::UNKNOWN);
    assert!(frames.is_known_unwritten(Page(4)) && !frames.is_known_unwritten(Page(5)));
    assert!(!holds(scheduler, 20, || frames.next_to_load().is_some()));
    let frame = frames.pin(Page(5)).unwrap();
    assert!(!holds(scheduler, 1, || frames.is_readable(frame).is_some()));
    assert_eq!((woken(scheduler), frames.next_to_load()), (vec![20], Some(frame)));
    frames.fail_load(frame);
    frames.unpin(frame);
    assert_eq!((woken(scheduler), frames.is_readable(frame)), (vec![1], Some(false)));
    frames.unpin(frame);
    assert_eq!(frames.is_readable(frames.pin(Page(5)).unwrap()), None);
}

#[test]
fn a_page_is_not_taken_for_unwritten_while_a_write_may_be_on_its_way() {
    let (Parts { frames, .. }, _) = &lane(2);
    let frame = frames.pin(Page(4)).unwrap();
    assert!(!frames.is_known_unwritten(Page(4)));
    frames.unpin(frame);
    assert!(frames.is_known_unwritten(Page(4)));
}

#[test]
fn a_page_that_was_never_saved_is_not_taken_for_unwritten() {
    let (Parts { frames, .. }, _) = &lane(2);
    dirty(frames, 4, 1);
    assert!(!frames.is_known_unwritten(Page(4)));
}

#[test]
#[should_panic = "stays pinned"]
fn releasing_the_pin_of_a_dirty_page_is_noticed() {
    let (Parts { frames, .. }, _) = &lane(2);
    frames.unpin(dirty(frames, 0, 0));
}
