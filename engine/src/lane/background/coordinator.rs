//! Starting and ending passes, as the control's directives call for. A rebuild goes before a scrub,
//! which waits for it. Counts that are in doubt are seen to when neither is wanted.

use std::rc::Rc;

use super::pass::{GROUPS_PER_POLL, Outcome, Pass};
use super::recount;
use crate::array::{Directives, OrFailed, Phase};
use crate::buffer::Pool;
use crate::lane::checksums::log_io::{self, Repair};
use crate::lane::checksums::schedule::Scope;
use crate::lane::checksums::shard::Shard;
use crate::lane::checksums::{checkpoint, copies};
use crate::lane::parts::Parts;
use crate::runtime::Task;
use crate::{Progress, ScrubState};

pub async fn run(task: Task, lane: Rc<Parts>, scratch: Pool) -> OrFailed {
    let (array, passes) = (&lane.array, &lane.passes);
    task.until(|| array.phase() >= Phase::Serving).await?;
    // A scrub that is paused, or waits for a rebuild, shows how far it had come.
    let id = array.directives.read(|wanted| wanted.scrub_id);
    if lane.shards.iter().map(|it| passes.marks(it).scrub).any(|it| it.id == id && it.cursor > 0) {
        count_pages(&task, &lane, &Pass::Scrub(id)).await?;
    }
    loop {
        let pass = next_pass(&task, &lane).await?;
        passes.begin(pass.clone());
        for shard in lane.shards.iter() {
            let is_scrub = matches!(pass, Pass::Scrub(_));
            shard.counts.begin_check(is_scrub && passes.marks(shard).scrub.cursor == 0);
        }
        // Transactions that began before a new member joined did not write to it. Once they have
        // ended and been checkpointed, the index and the deltas name every page that it can lack.
        let now = lane.journal.now();
        task.until(|| lane.journal.have_all_ended(now)).await?;
        if !planted!(CatchUpMissesDirtyPages) {
            checkpoint::now(&task, &lane, Scope::All).await?;
        }
        count_pages(&task, &lane, &pass).await?;
        match do_pages(&task, &lane, &pass).await? {
            Outcome::Finished => finish(&task, &lane, &pass, &scratch).await?,
            Outcome::Cancelled => checkpoint::now(&task, &lane, Scope::Changed).await?,
        }
        passes.end();
    }
}

async fn next_pass(task: &Task, lane: &Parts) -> OrFailed<Pass> {
    let is_free = || lane.array.phase() == Phase::Serving && wanted_pass(lane).is_none();
    let doubted = || lane.shards.iter().find(|it| it.counts.is_in_doubt()).filter(|_| is_free());
    loop {
        task.until(|| wanted_pass(lane).is_some() || doubted().is_some()).await?;
        if let Some(pass) = wanted_pass(lane) {
            return Ok(pass);
        } else if let Some(shard) = doubted() {
            recount::run(task, lane, shard, is_free).await?;
        }
    }
}

/// Shows how many pages a pass has, and how many of them are done.
async fn count_pages(task: &Task, lane: &Parts, pass: &Pass) -> OrFailed {
    let (mut counted, mut groups) = (Progress::default(), 0);
    for shard in lane.shards.iter() {
        let mut next = 0;
        while let Some(pages) = shard.index.next_group(next) {
            (next, groups) = (pages.end, groups + 1);
            lane.passes.count_pages(pass, shard, pages, &mut counted);
            if groups % GROUPS_PER_POLL == 0 {
                task.yield_now().await?;
            }
        }
    }
    lane.passes.show_progress(pass, |progress| *progress = counted);
    Ok(())
}

/// Has the workers go through each shard, unless the control comes to want something else.
async fn do_pages(task: &Task, lane: &Parts, pass: &Pass) -> OrFailed<Outcome> {
    let mut announcements = None;
    for shard in lane.shards.iter() {
        lane.passes.open(shard);
        let closed = || {
            // This is tested after every page, so it leaves the locks alone unless there is news.
            let seen = announcements.replace(lane.array.announcer.count());
            let is_unwanted = seen != announcements && wanted_pass(lane).as_ref() != Some(pass);
            if is_unwanted || lane.passes.is_work_in_doubt(lane.passes.rebuild_began()) {
                lane.passes.cancel();
            }
            lane.passes.try_close()
        };
        if task.until_some(closed).await? == Outcome::Cancelled {
            return Ok(Outcome::Cancelled);
        }
        shard.counts.end_check();
    }
    Ok(Outcome::Finished)
}

fn wanted_pass(lane: &Parts) -> Option<Pass> {
    if lane.array.phase() != Phase::Serving {
        return None;
    }
    let Directives { mut rebuilds, scrub_id, scrub_state, .. } =
        lane.array.directives.read(Directives::clone);
    lane.shared().milestones.read(|done| {
        rebuilds.retain(|rebuild| !done.rebuilt.contains(&rebuild.id));
        if !rebuilds.is_empty() {
            return Some(Pass::Rebuild(rebuilds));
        }
        let wanted = scrub_state == ScrubState::Running && done.scrubbed != Some(scrub_id);
        wanted.then_some(Pass::Scrub(scrub_id))
    })
}

/// Gives members that have checkpoint `since` the later index blocks and log blocks.
async fn rebuild_metadata(
    task: &Task,
    lane: &Parts,
    shard: &Shard,
    since: u64,
    scratch: &Pool,
) -> OrFailed {
    let (index, latest) = (&shard.index, shard.roots.checkpoint() + 1);
    let nodes = index.blocks();
    nodes
        .filter(|&it| index.get(it).written_after(since, latest))
        .for_each(|it| shard.mark_stale(it));
    log_io::repair(task, lane, shard, Repair::Rebuild { since }, scratch).await?;
    task.yield_now().await
}

/// Checks a shard's index blocks, log and roots. Returns how many copies were bad.
async fn scrub_metadata(task: &Task, lane: &Parts, shard: &Shard, scratch: &Pool) -> OrFailed<u64> {
    let mut repaired = 0;
    for node in shard.index.blocks() {
        let bad = copies::scrub_node(task, lane, shard, node, scratch.get(0)).await?;
        if bad != 0 {
            shard.mark_stale(node);
        }
        repaired += bad;
    }
    repaired += log_io::repair(task, lane, shard, Repair::Scrub, scratch).await?;
    Ok(repaired + copies::scrub_roots(task, lane, shard, scratch.get(0)).await?)
}

/// The pages are done. Sees to the other metadata, makes it all durable, and tells the control.
async fn finish(task: &Task, lane: &Parts, pass: &Pass, scratch: &Pool) -> OrFailed {
    for shard in lane.shards.iter() {
        if let Pass::Rebuild(rebuilds) = pass {
            rebuild_metadata(task, lane, shard, lane.passes.since(shard, rebuilds), scratch)
                .await?;
        } else {
            let repaired = scrub_metadata(task, lane, shard, scratch).await?;
            lane.passes.record_scrub(|found| found.repaired_blocks += repaired);
            if shard.counts.is_in_doubt() {
                let is_wanted = || wanted_pass(lane).as_ref() == Some(pass);
                recount::run(task, lane, shard, is_wanted).await?;
            }
        }
    }
    checkpoint::until_logs_are_mended(task, lane).await?;
    // Twice, so that both sides of every member's roots are written.
    checkpoint::now(task, lane, Scope::All).await?;
    checkpoint::now(task, lane, Scope::All).await?;
    if lane.passes.is_work_in_doubt(lane.passes.rebuild_began()) {
        return Ok(());
    }
    lane.passes.show_progress(pass, |progress| progress.done = progress.total);
    let wanted = lane.array.directives.read(|wanted| wanted.rebuilds.clone());
    lane.shared().milestones.update(|done| match pass {
        Pass::Rebuild(rebuilds) => {
            done.rebuilt.retain(|&id| wanted.iter().any(|rebuild| rebuild.id == id));
            done.rebuilt.extend(rebuilds.iter().map(|rebuild| rebuild.id));
        }
        &Pass::Scrub(id) => done.scrubbed = Some(id),
    });
    Ok(())
}
