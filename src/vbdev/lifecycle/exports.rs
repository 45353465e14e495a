//! What the module does for SPDK's NVMe-oF target, once asked to: it keeps hosts' reservations on
//! the members, and has hosts wait for an array that fails over.

use csraid_engine::{Order, Refusal, Severity, Uuid};
use spdk::nvmf::{self, Verdict};
use spdk::task::{oneshot, until};

use super::array::Array;
use super::registry::Registry;
use crate::vbdev::io::target::Exported;
use crate::vbdev::io::volume::Volume;
use crate::vbdev::log::log;

/// `bdev_csraid_manage_exports`.
pub fn manage(registry: &Registry, failover: Option<Vec<String>>) -> Result<(), Refusal> {
    let before = registry.failover.borrow().clone();
    if before.is_none()
        && let Err(why) = nvmf::keep_reservations::<Exported>()
    {
        refuse!(Invalid, "{why}. Call this where there is one, before any namespace is added.");
    }
    let failover = failover.or(before).unwrap_or_default();
    if !failover.is_empty() {
        // For the namespaces that are there already. Later ones see to it themselves.
        nvmf::intercept::<Exported>();
    }
    registry.failover.replace(Some(failover));
    for array in registry.arrays() {
        array.bdev().inspect(|bdev| bdev.backend().set_for_failover(registry.fails_over(&array)));
    }
    Ok(())
}

/// Makes the reservations that the target has now durable, and says how that went.
pub fn store_reservations(
    registry: &'static Registry,
    uuid: Uuid,
    answer: oneshot::Sender<Verdict>,
) {
    let Some(array) = registry.by_uuid(uuid) else { return };
    let Some(bdev) = array.bdev() else { return };
    registry.spawn(async move {
        let volume = bdev.backend();
        let mut stored = store(&array, volume).await;
        while stored.is_err() && array.is_reopening() {
            until(|| !array.is_reopening()).await;
            stored = store(&array, volume).await;
        }
        let verdict = match stored {
            Ok(()) => Verdict::Send,
            Err(_) if volume.is_for_failover() && !volume.is_serving() => Verdict::Withhold,
            Err(refusal) => {
                let message = format!("a host's reservation command fails: {refusal}");
                log(Severity::Warning, &array.name, &message);
                Verdict::Fail
            }
        };
        _ = answer.send(verdict);
    });
}

async fn store(array: &Array, volume: &Volume) -> Result<(), Refusal> {
    let Some(engine) = array.serving_engine().filter(|_| volume.is_serving()) else {
        refuse!(Incomplete, "the array is not running");
    };
    if volume.are_reservations_durable() {
        return Ok(());
    }
    if array.options.borrow().as_ref().is_some_and(|options| options.read_only) {
        refuse!(InUse, "the array is read-only, so they cannot persist");
    }
    let (wanted, number) = volume.reservations.begin_write();
    engine.order(Order::StoreReservations(wanted.clone())).await?;
    volume.reservations.end_write(wanted, number);
    Ok(())
}
