//! Moving an array from format version 1 to version 2.
//!
//! A version 1 array is a version 2 array with empty checksum logs, so only the superblocks change.
//! A cut leaves each member with either version, and a start goes by the freshest, as it always
//! does. No lane uses its logs until every member has both sides in version 2, and from then on a
//! csraid that knows only version 1 refuses the members by name.

use super::parts::Parts;
use crate::array::OrFailed;
use crate::runtime::Task;
use crate::{FORMAT_VERSION, Severity};

pub async fn run(task: &Task, control: &Parts) -> OrFailed {
    let Parts { array, superblocks, .. } = control;
    if superblocks.read(|it| it.version) == FORMAT_VERSION {
        return Ok(());
    }
    superblocks.update(|it| (it.version, it.lanes_follow_cores) = (FORMAT_VERSION, true));
    // As a new view, so that no member can come back in sync with the old version. A view is written
    // twice, and so to both sides.
    array.members.change(|_, _| {});
    superblocks.write(task).await?;
    array.set_format_version(FORMAT_VERSION);
    reached!(Upgraded);
    array.events.log(Severity::Notice, format!("now has format version {FORMAT_VERSION}"));
    Ok(())
}
