//! Starting and ending passes, as the control's directives call for. A rebuild goes before a scrub,
//! which waits for it.

use std::rc::Rc;

use super::pass::{Outcome, Pass, Work};
use crate::ScrubState;
use crate::array::{Directives, OrFailed, Phase};
use crate::buffer::Pool;
use crate::lane::checksums::index::TOP;
use crate::lane::checksums::{checkpoint, copies};
use crate::lane::parts::Parts;
use crate::runtime::Task;

pub async fn run(task: Task, lane: Rc<Parts>, scratch: Pool) -> OrFailed {
    let (array, passes) = (&lane.array, &lane.passes);
    task.until(|| array.phase() >= Phase::Serving).await?;
    // A scrub that is paused, or waits for a rebuild, shows how far it had come.
    let scrub = passes.marks().scrub;
    if scrub.id == array.directives.read(|wanted| wanted.scrub_id) && scrub.cursor > 0 {
        passes.count_pages(&Pass::Scrub(scrub.id), scrub.cursor as usize, lane.roots.checkpoint());
    }
    loop {
        let mut announcements = array.announcer.count();
        let pass = task.until_some(|| wanted_pass(&lane)).await?;
        passes.begin(pass.clone());
        // Transactions that began before a new member joined did not write to it. Once they have
        // ended and been checkpointed, the index names every page that the member can lack.
        let now = lane.journal.now();
        task.until(|| lane.journal.have_all_ended(now)).await?;
        if !planted!(CatchUpMissesDirtyPages) {
            checkpoint::now(&task, &lane).await?;
        }
        passes.open(lane.roots.checkpoint());
        let closed = || {
            // This is tested after every page, so it leaves the locks alone unless there is news.
            let seen = std::mem::replace(&mut announcements, array.announcer.count());
            if seen != announcements && wanted_pass(&lane).as_ref() != Some(&pass) {
                passes.cancel();
            }
            passes.try_close()
        };
        match task.until_some(closed).await? {
            Outcome::Finished => finish(&task, &lane, &pass, &scratch).await?,
            Outcome::Cancelled => checkpoint::now(&task, &lane).await?,
        }
        passes.end();
    }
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

/// The pages are done. Sees to the index blocks and roots, makes it all durable, and tells the
/// control.
async fn finish(task: &Task, lane: &Parts, pass: &Pass, scratch: &Pool) -> OrFailed {
    let mut repaired = 0;
    for node in (1..=TOP).flat_map(|level| lane.index.level(level)) {
        match lane.passes.work_for_index_block(lane.index.get(node), lane.roots.checkpoint()) {
            Some(Work::Rebuild(_)) => lane.checkpoints.mark_stale(node),
            Some(Work::Scrub) => {
                let bad = copies::scrub_node(task, lane, node, scratch.get(0)).await?;
                if bad != 0 {
                    lane.checkpoints.mark_stale(node);
                }
                repaired += bad;
            }
            None => {}
        }
    }
    if let Pass::Scrub(_) = pass {
        repaired += copies::scrub_roots(task, lane, scratch.get(0)).await?;
        lane.passes.record_scrub(|found| found.repaired_blocks += repaired);
    }
    // Twice, so that both sides of every member's root are written.
    checkpoint::now(task, lane).await?;
    checkpoint::now(task, lane).await?;
    lane.passes.show_finished();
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
