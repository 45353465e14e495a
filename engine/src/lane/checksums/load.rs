//! Bringing pages into the cache: for the lane's own flows, and for ports whose reads missed.

use std::rc::Rc;

use arrayvec::ArrayVec;

use super::copies::{self, NodeRead};
use super::entries;
use super::shard::Usage;
use crate::array::OrFailed;
use crate::buffer::{Buf, Pool};
use crate::cache::Frame;
use crate::format::node;
use crate::lane::jobs::{JobId, Taker};
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::units::{Devices, Page};

/// Pins a page and waits for it. Also returns whether it could be read.
pub async fn pin_and_load(task: &Task, lane: &Parts, page: Page) -> OrFailed<(Frame, bool)> {
    let frame = task.until_some(|| lane.frames.pin(page)).await?;
    Ok((frame, task.until_some(|| lane.frames.is_readable(frame)).await?))
}

/// The same for a page that is to be changed. If it cannot be read, its blocks are lost.
pub async fn pin_for_change(task: &Task, lane: &Parts, page: Page) -> OrFailed<Frame> {
    let (frame, readable) = pin_and_load(task, lane, page).await?;
    if !readable {
        entries::mark_page_lost(lane, frame);
    }
    Ok(frame)
}

/// Pages that one loader reads together. With 64 loaders, a lane has as many on their way as a port
/// has requests, so a read that misses never queues for a loader.
pub const PAGES_AT_ONCE: usize = 4;
/// One more takes the place of any whose read hangs.
pub const LOADER_BLOCKS: usize = PAGES_AT_ONCE + 1;

/// One of the tasks that read pages. It has the run number `number` of `pool`'s blocks.
pub async fn run(task: Task, lane: Rc<Parts>, pool: Rc<Pool>, number: usize) -> OrFailed {
    let buf = |index| pool.get(number * LOADER_BLOCKS + index);
    let node_in = |frame| {
        let (shard, number) = lane.shards.of(lane.cache().page(frame));
        (shard, shard.index.node(0, number))
    };
    let push = |frame, hung, buf: Buf| {
        let (shard, node) = node_in(frame);
        // Or a failed read could leave this very page from an earlier load, and go unnoticed.
        buf.write(|block| block[..8].fill(0));
        copies::push_first_except(&task, &lane, &copies::of(&lane, shard, node), hung, buf)
    };
    loop {
        let first = task.until_some(|| lane.frames.next_to_load()).await?;
        let more = std::iter::from_fn(|| lane.frames.next_to_load());
        let frames = [first].into_iter().chain(more).take(PAGES_AT_ONCE).enumerate();
        let reads: ArrayVec<_, PAGES_AT_ONCE> =
            frames.map(|(index, frame)| (frame, push(frame, Devices::EMPTY, buf(index)))).collect();
        let hung = task.finish_or_abandon(&pool, || lane.redundancy()).await;
        for (mut index, &(frame, device)) in reads.iter().enumerate() {
            if device.is_some_and(|device| hung.contains(device)) {
                index = PAGES_AT_ONCE;
                push(frame, hung, buf(index));
                task.finish().await;
            }
            let (shard, node) = node_in(frame);
            let found = copies::read(&task, &lane, shard, node, buf(index)).await?;
            if found == NodeRead::NoGoodCopy {
                reached!(PageUnreadable);
                lane.frames.fail_load(frame);
            } else {
                buf(index).read(|block| lane.frames.fill(frame, &mut node::page_words(block)));
            }
            if found == NodeRead::NeedsRewrite {
                lane.frames.mark_dirty(frame, Usage::default());
            }
            lane.frames.unpin(frame);
        }
        task.count_passed_read_errors();
        task.abandoned_reads_ended().await;
    }
}

/// A port's request for a page.
struct Wanted {
    job: JobId,
    page: Page,
    frame: Option<Frame>,
}

/// The task that tells each port when the page that it asked for has been loaded.
pub async fn answer_ports(task: Task, lane: Rc<Parts>) -> OrFailed {
    let (layout, mut wanted) =
        (lane.layout(), Vec::with_capacity(lane.shared().mailbox.capacity()));
    let mut answer_some = || {
        while let Some(job) = lane.jobs.take(Taker::PageLoads) {
            let (page, _) = layout.page_of(layout.place(job.first).0);
            let (shard, number) = lane.shards.of(page);
            shard.prefetch(number);
            wanted.push(Wanted { job: job.id, page, frame: None });
        }
        let before = wanted.len();
        wanted.retain_mut(|wanted| !answer_if_loaded(&lane, wanted));
        wanted.len() < before
    };
    loop {
        task.until(&mut answer_some).await?;
    }
}

fn answer_if_loaded(lane: &Parts, wanted: &mut Wanted) -> bool {
    wanted.frame = wanted.frame.or_else(|| lane.frames.pin(wanted.page));
    let Some(frame) = wanted.frame.filter(|&frame| lane.frames.is_readable(frame).is_some()) else {
        return false;
    };
    // If the page is unreadable, or is evicted at once, the port misses again and hands the whole
    // read to the lane.
    lane.frames.unpin(frame);
    lane.jobs.release(wanted.job);
    true
}
