//! Arrays' and volumes' side of hosts' reservations and of failover, as SPDK's NVMe-oF target sees it.

use csraid_engine::{Registrant, Reservations};
use spdk::nvmf::{self, Answers, Persistent, ReservationCommand, Verdict};
use spdk::task::oneshot;
use spdk::thread::Thread;

use super::host_reservations::Ledger;
use super::thin::Thin;
use super::volume::Volume;

/// The bdevs that the target's hooks are for.
pub type Exported = (Volume, Thin);

fn load(ledger: &Ledger) -> nvmf::Reservations {
    let Reservations { kind, holder, registrants } = ledger.load();
    let registrants = registrants.iter().map(|it| (it.host, it.key)).collect();
    nvmf::Reservations { kind, holder, registrants }
}

fn changed(ledger: &Ledger, now: nvmf::Reservations, are_to_persist: bool) {
    let nvmf::Reservations { kind, holder, registrants } = now;
    let registrants = registrants.iter().map(|&(host, key)| Registrant { host, key }).collect();
    ledger.changed(Reservations { kind, holder, registrants }, are_to_persist);
}

/// Unless the ledger is durable, has the app thread `store` it and give a verdict.
fn before_answer(
    ledger: &Ledger,
    command: ReservationCommand,
    is_down: bool,
    store: impl FnOnce(oneshot::Sender<Verdict>) + Send + 'static,
) -> Option<oneshot::Receiver<Verdict>> {
    if command != ReservationCommand::Other {
        ledger.note_held(command == ReservationCommand::Acquired);
    }
    if ledger.is_durable() && !is_down {
        return None;
    }
    let (sender, verdict) = oneshot::channel();
    Thread::app().send(move || store(sender));
    Some(verdict)
}

impl Persistent for Volume {
    fn load(&self) -> nvmf::Reservations {
        let found = load(&self.reservations);
        // If it was outdated, it can now serve.
        self.reconnect_channels();
        found
    }

    fn changed(&self, now: nvmf::Reservations, are_to_persist: bool) {
        changed(&self.reservations, now, are_to_persist);
    }
}

impl Answers for Volume {
    fn fails_over(&self) -> bool {
        self.is_for_failover()
    }

    fn is_down(&self) -> bool {
        !self.is_in_charge()
    }

    fn before_answer(&self, command: ReservationCommand) -> Option<oneshot::Receiver<Verdict>> {
        let (store, uuid) = (self.callbacks.store_reservations, self.uuid);
        before_answer(&self.reservations, command, self.is_down(), move |to| store(uuid, to))
    }
}

impl Persistent for Thin {
    fn load(&self) -> nvmf::Reservations {
        load(&self.reservations)
    }

    fn changed(&self, now: nvmf::Reservations, are_to_persist: bool) {
        changed(&self.reservations, now, are_to_persist);
    }
}

impl Answers for Thin {
    fn fails_over(&self) -> bool {
        self.array.fails_over()
    }

    fn is_down(&self) -> bool {
        self.array.is_down() || self.reservations.is_outdated()
    }

    fn before_answer(&self, command: ReservationCommand) -> Option<oneshot::Receiver<Verdict>> {
        let (store, id) = (self.keeper.store_reservations, self.id);
        before_answer(&self.reservations, command, self.is_down(), move |to| store(id, to))
    }
}
