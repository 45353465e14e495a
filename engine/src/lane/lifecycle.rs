//! A lane from its start to a clean stop. The control moves the array from phase to phase once
//! every lane has reported the milestone before.

use std::rc::Rc;

use super::checksums::checkpoint;
use super::checksums::shard::Shard;
use super::parts::Parts;
use super::recovery::{replay, scan};
use crate::array::{OrFailed, Phase};
use crate::buffer::Pool;
use crate::format::root::Root;
use crate::runtime::Task;

pub async fn run(task: Task, lane: Rc<Parts>, scratch: Pool) -> OrFailed {
    let (array, milestones) = (&lane.array, &lane.shared().milestones);
    let found = scan::run(&task, &lane, &scratch).await?;
    milestones.update(|done| done.scanned = true);

    task.until(|| array.phase() >= Phase::Recovering).await?;
    let report = replay::run(&task, &lane, &scratch, found).await?;
    task.count_passed_read_errors();
    drop(scratch);
    milestones.update(|done| done.recovered = Some(report));

    // The other tasks serve. This one has only to follow the array's size.
    let wanted_rows = || array.directives.read(|wanted| wanted.rows);
    while array.phase() < Phase::Stopping {
        let rows = wanted_rows();
        for shard in lane.shards.iter().filter(|_| rows != lane.shards.rows()) {
            shard.grow(rows);
            task.yield_now().await?;
        }
        lane.shards.set_rows(rows);
        milestones.update(|done| done.rows = rows);
        task.until(|| wanted_rows() != rows || array.phase() >= Phase::Stopping).await?;
    }

    task.until(|| array.lifecycle.has_mover_stopped()).await?;
    task.until(|| lane.jobs.is_empty() && lane.journal.is_idle() && !lane.passes.is_active())
        .await?;
    lane.jobs.close();
    if array.is_writable() {
        checkpoint::until_all_is_saved(&task, &lane).await?;
    }
    let root_of = |shard: &Shard| (shard.number, shard.roots.durable(Root::clone));
    lane.shared().status().last_roots = lane.shards.iter().map(root_of).collect();
    Ok(())
}
