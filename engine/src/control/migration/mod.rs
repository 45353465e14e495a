//! The control's side of a reshape or an import. The work itself is `lane::mover`'s.
//!
//! | file | job |
//! | --- | --- |
//! | `reshape` | check an operator's order, find a way, and take the new members in |
//! | `switch` | begin and end a reshape, while the lanes are stopped |
//! | `import` | know a source again, and let it go at the end |

pub mod import;
pub mod reshape;
pub mod switch;

use std::rc::Rc;

use super::order_queue::{OrderResult, refuse};
use super::parts::Parts;
use crate::array::OrFailed;
use crate::runtime::Task;
use crate::{Refusal, RefusalKind, Severity};

/// The task that puts each of the mover's positions in the superblocks.
pub async fn record(task: Task, control: Rc<Parts>) -> OrFailed {
    let exchange = &control.array.border().exchange;
    loop {
        let wanted = || exchange.read(|it| (it.wanted != it.recorded).then(|| it.wanted.clone()));
        let position = task.until_some(wanted).await?;
        control.superblocks.update(|it| {
            it.migration.iter_mut().for_each(|migration| migration.position = position.clone());
        });
        control.superblocks.write(&task).await?;
        exchange.update(|it| it.recorded = position);
    }
}

/// "reshape" or "import", if either is under way.
fn under_way(control: &Parts) -> Option<&'static str> {
    let word = |is_reshape| if is_reshape { "reshape" } else { "import" };
    control.superblocks.read(|it| Some(word(it.migration.as_ref()?.former().is_some())))
}

/// Whether the mover has moved every block, and the superblocks have yet to say that it is over.
pub fn is_finished(control: &Parts) -> bool {
    under_way(control).is_some() && control.array.border().exchange.read(|it| it.finished)
}

/// Refuses what `doing` names while the array is being reshaped.
pub fn refuse_in_reshape(control: &Parts, doing: &str) -> Result<(), Refusal> {
    if control.array.former.is_none() {
        return Ok(());
    }
    let name = control.array.name();
    refuse(RefusalKind::InUse, format!("{name:?} is being reshaped; {doing} once that has ended"))
}

/// Carries out an operator's order to pause or to go on.
pub async fn pause(task: &Task, control: &Parts, paused: bool) -> OrderResult {
    let Parts { array, superblocks, .. } = control;
    let Some(what) = under_way(control) else {
        let message = format!("{:?} is neither being reshaped nor importing", array.name());
        return refuse(RefusalKind::Invalid, message);
    };
    superblocks.update(|it| it.migration.iter_mut().for_each(|it| it.paused = paused));
    superblocks.write(task).await?;
    array.border().exchange.update(|it| it.paused = paused);
    let state = if paused { "paused" } else { "resumed" };
    array.events.log(Severity::Notice, format!("{what} {state}"));
    Ok(())
}
