//! Launching an array's engine, and acting on its events until it has been torn down.

use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::{
    BLOCK_SIZE, Control, DeviceId, Event, Options, Refusal, ReservationCommand, Severity, Watch,
};
use spdk::task;
use spdk::vbdev::Properties;

use super::array::{Array, Bdev};
use super::device::Exclusion;
use super::engine::{Engine, Role};
use super::registry::{ConfigLock, Registry};
use super::state::Transition;
use super::status;
use crate::vbdev::io::reservation;
use crate::vbdev::io::volume::Volume;
use crate::vbdev::log::log;
use crate::vbdev::machine;

/// Decides whether an array starts again. It is called once an engine that nobody stopped is gone:
/// with its failure, or with none if it is reopening.
pub type OnGone = fn(&'static Registry, &Rc<Array>, Option<&Refusal>);

/// Runs `control` as the array's engine. Each id in `used` is an index into the array's devices.
pub fn launch(
    registry: &'static Registry,
    array: &Rc<Array>,
    control: Control,
    used: &[DeviceId],
    options: &Options,
    on_gone: OnGone,
    _: &ConfigLock<'_>,
) -> Result<Rc<Engine>, Refusal> {
    let threads = registry.workers.assign(control.array().lanes())?;
    let assign_id = |&id: &DeviceId| {
        let device = &mut array.devices.borrow_mut()[usize::from(id.0)];
        device.id = Some(id);
        (id, device.claim.clone())
    };
    let engine = Engine::new(control, used.iter().map(assign_id).collect(), &threads);
    let handler = Handler { registry, array: array.clone(), on_gone };
    engine.start_polling(move |engine, event| handler.handle(engine, event));
    array.transition(Transition::Launch(engine.clone()));
    array.options.replace(Some(options.clone()));
    Ok(engine)
}

/// Acts on the events of one engine.
#[derive(Clone)]
struct Handler {
    registry: &'static Registry,
    array: Rc<Array>,
    on_gone: OnGone,
}

impl Handler {
    fn handle(&self, engine: &Rc<Engine>, event: Event) {
        let array = &self.array;
        let is_news = matches!(event, Event::Started | Event::Failed(_) | Event::Log { .. });
        if event == Event::Started && engine.only_recovers() && engine.status().read_only {
            // Recovery has met a block past repair. Another start would forget that, and write.
            engine.set_role(Role::Serve);
        }
        match event {
            Event::Started if matches!(engine.role(), Role::Order) => {}
            Event::Started if array.is_starting() && !engine.only_recovers() => {
                match self.serve(engine) {
                    Ok(()) => {
                        array.retry.failures.set(0);
                        array.awaited.take();
                        array.watch.replace(Some(Watch::default()));
                    }
                    Err(refusal) => {
                        engine.set_failure(refusal);
                        self.stop_engine();
                    }
                }
            }
            // The engine was only to recover, or the array was deleted while it was starting.
            Event::Started => self.stop_engine(),
            Event::Failed(refusal) => {
                log(Severity::Error, &array.name, &refusal.message);
                engine.set_failure(refusal);
                array.reopening.take();
                array.transition(Transition::EngineStopping);
            }
            // An engine that has no bdev is followed by another anyway, or was told to stop.
            Event::Reopening if array.is_served_by(engine) => {
                let status = status::of(self.registry, array);
                array.reopening.replace(Some(status));
                array.transition(Transition::EngineStopping);
            }
            Event::Reopening => {}
            Event::Stopped => {
                array.transition(Transition::EngineStopping);
                engine.stop_polling();
                self.registry.spawn(self.clone().tear_down(engine.clone()));
            }
            Event::Answer { ticket, result } => engine.answer(ticket, result),
            Event::Released(id) => {
                self.unregister(id);
                if let Some(name) = array.detach_device(engine, id) {
                    let exclusion = Some(Exclusion::Released);
                    array.update_device(&name, |device| device.exclusion = exclusion);
                }
            }
            Event::Reset(id) => engine.reset_member(id),
            Event::Reservation { ticket, device, command } => {
                engine.reserve(ticket, device, command)
            }
            Event::Grown { blocks } => self.resize_bdev(blocks),
            Event::Log { severity, message } => log(severity, &array.name, &message),
        }
        if is_news {
            status::observe(self.registry, array);
        }
    }

    /// Puts a started engine behind the array's bdev, which is registered if there is none yet.
    fn serve(&self, engine: &Engine) -> Result<(), Refusal> {
        let array = &self.array;
        match array.bdev() {
            Some(bdev) => {
                bdev.backend().reservations.resume(engine.status().reservations);
                bdev.backend().set_backing(Some(engine.backing()));
                array.reopening.take();
                bdev.set_optimal_write_size(stripe_size(engine));
                self.resize_bdev(engine.shared.blocks());
                array.has_late_members.set(true);
                array.transition(Transition::Resume);
            }
            None => array.transition(Transition::Register(self.register_bdev(engine)?)),
        }
        Ok(())
    }

    fn register_bdev(&self, engine: &Engine) -> Result<Bdev, Refusal> {
        let array = &self.array;
        let block_size = engine.shared.host_block_size();
        let scale = (BLOCK_SIZE / block_size) as u64;
        let properties = Properties {
            name: &array.name,
            uuid: array.uuid.into_bytes(),
            block_size: block_size as u32,
            blocks: engine.shared.blocks() * scale,
            optimal_write_size: stripe_size(engine),
        };
        let reservations = engine.status().reservations;
        let volume =
            Volume::new(array.uuid, engine.backing(), reservations, self.registry.callbacks);
        volume.set_for_failover(self.registry.fails_over(array));
        match Bdev::register(&properties, Arc::new(volume)) {
            Ok(bdev) => Ok(bdev),
            Err(error) => refuse!(
                InUse,
                "cannot register the bdev {:?}: {error}. Delete the bdev that has its name or its \
                 UUID, then call bdev_csraid_assemble.",
                array.name
            ),
        }
    }

    /// Leaves no reservation on a device that the array has let go, unless that has stopped answering.
    fn unregister(&self, id: DeviceId) {
        let devices = self.array.devices.borrow();
        let member = devices.iter().find(|it| it.id == Some(id)).and_then(|it| it.claim.clone());
        if let Some(member) = member.filter(|it| it.guard.reservations && !it.is_resetting()) {
            let command = ReservationCommand::Unregister { key: machine::this().head().key() };
            task::spawn(async move { _ = reservation::perform(member, command).await });
        }
    }

    fn resize_bdev(&self, blocks: u64) {
        let Some(bdev) = self.array.bdev() else { return };
        if let Err(error) = bdev.resize(blocks * (BLOCK_SIZE / bdev.backend().block_size) as u64) {
            let message = format!("cannot resize its bdev to {blocks} blocks: {error}");
            log(Severity::Error, &self.array.name, &message);
        }
    }

    fn stop_engine(&self) {
        if let Some(engine) = self.array.live_engine() {
            self.array.transition(Transition::EngineStopping);
            engine.request_stop();
        }
    }

    async fn tear_down(self, engine: Rc<Engine>) {
        let array = &self.array;
        let reopens = array.is_reopening() && engine.shared.is_reopening();
        if !reopens {
            array.stop_serving();
        }
        let status = engine.tear_down().await;
        if engine.only_recovers() {
            array.recovery.replace(status.last_recovery.clone());
        }
        array.last_status.replace(Some(status));
        array.devices.borrow_mut().iter_mut().for_each(|device| device.id = None);
        array.transition(Transition::EngineGone(engine.failure()));
        if reopens || engine.failure().is_some() {
            (self.on_gone)(self.registry, array, engine.failure().as_ref());
        }
    }
}

/// In the blocks that hosts count in.
fn stripe_size(engine: &Engine) -> u32 {
    (engine.shared.stripe_blocks() as usize * BLOCK_SIZE / engine.shared.host_block_size()) as u32
}
