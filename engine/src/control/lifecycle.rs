//! The control's main task: start the array, keep it, and stop it.

use std::rc::Rc;

use super::migration::switch::{self, Switch};
use super::migration::{self, import};
use super::order_queue::{OrderError, OrderResult};
use super::parts::Parts;
use super::slow::aside;
use super::{orders, rebuild, scrub, startup};
use crate::array::{ArrayFailed, OrFailed, Phase};
use crate::buffer::Pool;
use crate::format::superblock::SuperblockState;
use crate::runtime::Task;
use crate::{Event, Micros};

const HOUR: Micros = 3_600_000_000;
/// While a member is set aside, the others' bad blocks are looked at this often.
const ASIDE_PERIOD: Micros = 1_000_000;

pub async fn run(task: Task, control: Rc<Parts>, scratch: Pool) -> OrFailed {
    if let Some(tenure) = control.tenure.get() {
        tenure.until_held(&task).await?;
    }
    startup::run(&task, &control, &scratch).await?;
    let switch = serve(&task, &control, &scratch).await?;
    stop(&task, &control, switch).await
}

/// Serves until it is told to stop, or must stop for a reshape to begin or end.
async fn serve(task: &Task, control: &Parts, scratch: &Pool) -> OrFailed<Option<Switch>> {
    let Parts { array, orders: queue, .. } = control;
    let mut hour_ends = task.now() + HOUR;
    while !queue.is_stop_requested() {
        let announcements = array.announcer.count();
        if let Some(order) = queue.begin() {
            match orders::carry_out(task, control, order, scratch).await {
                Ok(Some(switch)) => return Ok(Some(switch)),
                result => answer(control, result.map(drop))?,
            }
        }
        if migration::is_finished(control) {
            if array.former.is_some() {
                return Ok(Some(Switch::End));
            }
            import::finish(task, control).await?;
        }
        if task.has_come(hour_ends) {
            crossed!(ErrorHour);
            hour_ends = task.now() + HOUR;
            array.members.forget_recent_errors();
        }
        if array.is_writable() {
            aside::review(task, control, scratch).await?;
            rebuild::start_on_spares(task, control, scratch).await?;
            rebuild::promote_finished(task, control, scratch).await?;
            scrub::start_or_finish(task, control, scratch).await?;
            rebuild::direct_lanes(control);
        }
        let has_aside = array.members.table().members.iter().any(|it| it.aside.is_some());
        let next_review = task.now() + ASIDE_PERIOD;
        // A member's failure and a lane's milestone are both announced.
        let has_news = || {
            queue.is_stop_requested()
                || queue.has_waiting()
                || array.announcer.count() != announcements
                || task.has_come(hour_ends)
                || (has_aside && task.has_come(next_review))
                || scrub::is_due(task, control)
        };
        task.until(has_news).await?;
    }
    Ok(None)
}

/// Ends the order that is being carried out.
fn answer(control: &Parts, result: OrderResult) -> OrFailed {
    let result = match result {
        Ok(()) => Ok(()),
        Err(OrderError::Refused(refusal)) => Err(refusal),
        Err(OrderError::ArrayFailed) => return Err(ArrayFailed),
    };
    control.array.events.emit(Event::Answer { ticket: control.orders.end(), result });
    Ok(())
}

/// The superblocks say "clean" only once every lane has checkpointed.
async fn stop(task: &Task, control: &Parts, switch: Option<Switch>) -> OrFailed {
    let Parts { array, superblocks, .. } = control;
    let is_ordered = matches!(switch, Some(Switch::Begin(_)));
    if switch.is_some() {
        array.set_reopening();
        array.space.stop_waiting();
        array.events.emit(Event::Reopening);
    }
    array.lifecycle.enter(Phase::Stopping);
    task.until(|| array.have_lanes_stopped()).await?;
    let switched = match switch {
        Some(switch) => switch::make(task, control, switch).await,
        None => Ok(()),
    };
    array.lifecycle.check()?;
    if array.is_writable() {
        superblocks.update(|superblock| superblock.state = SuperblockState::Clean);
        superblocks.write(task).await?;
    }
    if is_ordered {
        answer(control, switched)?;
    }
    superblocks.close();
    // The same head opens it again, and no other may come between.
    let stays = array.is_reopening() && !control.orders.is_stop_requested();
    if let Some(tenure) = control.tenure.get().filter(|_| !stays) {
        task.until(|| superblocks.next_if_none_runs().is_some()).await?;
        tenure.release(task).await?;
    }
    Ok(())
}
