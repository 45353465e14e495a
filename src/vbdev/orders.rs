//! Changes to an array that is running: members that come, go and grow.

use std::rc::Rc;

use csraid_engine::{
    Assembly, Candidate, Contents, MemberState, Order, Refusal, RefusalKind, Role, Severity,
};
use spdk::bdev::{self, Event};

use super::array::{Array, Device};
use super::member::{self, Member};
use super::registry::{Turn, registry};
use super::run::Run;
use super::{create, log, stack, status};

/// The array of that name, if it is serving.
pub fn serving(name: &str) -> Result<(Rc<Array>, Rc<Run>), Refusal> {
    let array = registry().named(name)?;
    match array.run().filter(|run| run.is_serving()) {
        Some(run) => Ok((array, run)),
        None if array.deleted.get() => {
            refuse!(Incomplete, "{name:?} is stopped. Start it with bdev_csraid_assemble first.")
        }
        None => refuse!(
            Incomplete,
            "{name:?} is not running: {}",
            status::of(&array).reason.as_deref().unwrap_or("it is starting. Try again shortly.")
        ),
    }
}

/// A member's own name, if an alias was given. It may be absent.
fn own_name(given: &str) -> String {
    bdev::find(given).map_or_else(|| given.into(), |info| info.name)
}

/// Hands a claimed device to the engine, and takes it back if the order is refused.
async fn bring(
    array: &Array,
    run: &Rc<Run>,
    mut device: Device,
    order: impl FnOnce(Candidate) -> Order,
    turn: Turn,
) -> Result<(), Refusal> {
    create::check_still_there(&device)?;
    let name = device.name.clone();
    let (Some(member), true) = (&device.member, run.is_serving()) else {
        refuse!(Failed, "{:?} stopped meanwhile. Try again when it is running.", array.name);
    };
    let id = run.attach(member)?;
    let answer = run.order(order(device.candidate(id)));
    // If it is refused, it is still what it was to whichever array knew it.
    let known: Vec<_> = (registry().arrays().into_iter())
        .filter_map(|array| Some((Device { member: None, ..array.device(&name)? }, array)))
        .collect();
    device.id = Some(id);
    array.record(device);
    drop(turn);
    let result = answer.await;
    if result.is_ok() {
        array.has_late_members.set(true);
        array.reread().await;
    } else if array.run().is_some_and(|now| Rc::ptr_eq(&now, run)) {
        run.detach(array, id);
        array.forget(&name);
        for (device, array) in known {
            registry().enter(array.uuid, &array.name).devices.borrow_mut().push(device);
        }
        member::released(&name).await;
    }
    result
}

/// Claims a bdev that an operator names, and gives the order that brings it.
async fn bring_named(
    name: &str,
    bdev: &str,
    order: impl FnOnce(Candidate) -> Order,
) -> Result<(), Refusal> {
    let turn = registry().turn().await?;
    let (array, run) = serving(name)?;
    let info = member::find(bdev)?;
    if array.member(&info.name).is_some() {
        refuse!(InUse, "{bdev:?} is already in {name:?}. Choose another bdev.");
    }
    if stack::arrays_below(&info).contains(&array.name) {
        refuse!(Invalid, "{bdev:?} lies on {name:?} itself. Choose a bdev that does not.");
    }
    member::check_format(&info)?;
    stack::check_member(&info, &array.options())?;
    let device = create::take(&info.name, &turn).await?;
    bring(&array, &run, device, order, turn).await
}

pub async fn add(name: &str, bdev: &str, role: Role, force: bool) -> Result<(), Refusal> {
    bring_named(name, bdev, |device| Order::Add { device, role, force }).await
}

pub async fn replace(name: &str, old: &str, new: &str, force: bool) -> Result<(), Refusal> {
    bring_named(name, new, |device| Order::Replace { name: own_name(old), device, force }).await
}

pub async fn remove(name: &str, bdev: &str) -> Result<(), Refusal> {
    let (array, run) = serving(name)?;
    let bdev = own_name(bdev);
    let was_member = array.member(&bdev).is_some();
    run.order(Order::Remove { name: bdev.clone() }).await?;
    if was_member {
        member::released(&bdev).await;
    }
    Ok(())
}

/// Offers the engine each device with its superblock that it has not judged yet.
pub async fn offer_returned(array: &Array, run: &Rc<Run>) {
    while let Ok(turn) = registry().turn().await
        && run.is_serving()
    {
        let new = |d: &&Device| d.is_of(array.uuid) && d.id.is_none() && d.objection.is_none();
        let Some(name) = array.devices.borrow().iter().find(new).map(|d| d.name.clone()) else {
            // What is left claimed was unreadable, and the engine has started without it.
            let mut devices = array.devices.borrow_mut();
            devices.iter_mut().filter(|device| device.id.is_none()).for_each(|d| d.member = None);
            return;
        };
        // This also keeps a second caller from offering it meanwhile.
        array.update(&name, |device| device.objection = Some((MemberState::Stale, String::new())));
        if let Err(refusal) = offer(array, run, &name, turn).await {
            log(Severity::Warning, &array.name, &refusal.message);
            array.update(&name, |device| {
                device.member = device.member.take().filter(|_| !run.is_serving())
            });
            array.reread().await;
            let state = outsider_state(array, run, &name, &refusal);
            array.update(&name, |device| device.objection = Some((state, refusal.message)));
        }
    }
}

async fn offer(array: &Array, run: &Rc<Run>, name: &str, turn: Turn) -> Result<(), Refusal> {
    stack::check_member(&member::find(name)?, &array.options())?;
    let member = match array.member(name) {
        Some(member) => member,
        None => Member::claim(name).await?,
    };
    let device = Device::new(name, member.probe().await, Some(member));
    bring(array, run, device, |device| Order::Returned { device }, turn).await
}

/// What to call a device that has the array's superblock, but that was not taken.
fn outsider_state(array: &Array, run: &Run, name: &str, refusal: &Refusal) -> MemberState {
    let twin = |uuid| {
        let serves = |state| {
            matches!(state, MemberState::Online | MemberState::Rebuilding | MemberState::Spare)
        };
        run.status()
            .base_bdevs_list
            .iter()
            .any(|member| member.uuid == uuid && serves(member.state))
    };
    if let Some(Device { contents: Contents::Member(label), .. }) = array.device(name)
        && twin(label.member_uuid())
    {
        return MemberState::Cloned;
    }
    let members = array.survey(&Assembly::default()).map(|survey| survey.status.base_bdevs_list);
    match members.iter().flatten().rfind(|member| member.name == name).map(|member| member.state) {
        Some(state @ (MemberState::Diverged | MemberState::Truncated | MemberState::Failed)) => {
            state
        }
        _ if refusal.kind == RefusalKind::Damaged => MemberState::Diverged,
        _ => MemberState::Stale,
    }
}

/// SPDK tells of a change to a bdev that we have open.
pub fn on_bdev_event(name: &str, event: Event) {
    let Some(array) = registry().holder(name) else { return };
    let Some(Device { member: Some(member), id, .. }) = array.device(name) else { return };
    let running = array.run().zip(id);
    match event {
        Event::Removed => {
            member.retire();
            array.forget(name);
            if let Some((run, id)) = running {
                run.removed(id);
            }
        }
        Event::Resized => {
            let Some(bytes) = bdev::find(name).map(|info| info.bytes) else { return };
            array.update(name, |device| device.bytes = bytes);
            if let Some((run, device)) = running {
                drop(run.order(Order::Resized { device, bytes }));
            }
        }
    }
}
