//! Giving an array another name.
//!
//! Only the superblocks have the name, and nothing is sealed with it. A cut leaves each member with
//! either, and a start goes by the freshest and writes that to all, as it always does.

use super::order_queue::OrderResult;
use super::parts::Parts;
use crate::format::superblock::RENAMED;
use crate::runtime::Task;
use crate::{Name, Severity};

pub async fn run(task: &Task, control: &Parts, name: &str) -> OrderResult {
    let Parts { array, superblocks, .. } = control;
    Name::check(name)?;
    if array.name() == name {
        return Ok(());
    }
    superblocks.update(|it| (it.name, it.compat) = (name.into(), it.compat | RENAMED));
    // As a new view, which is written to both sides. So one bad block cannot bring the old name back.
    array.members.change(|_, _| {});
    if !planted!(RenameAnsweredEarly) {
        superblocks.write(task).await?;
    }
    array.events.log(Severity::Notice, format!("is now called {name:?}"));
    array.name.set(name);
    Ok(())
}
