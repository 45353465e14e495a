//! A base bdev that we have claimed is hot-removed or resized.

use csraid_engine::Order;
use spdk::bdev::{self, Event};

use super::device::Device;
use super::registry::Registry;

pub fn on_bdev_event(registry: &Registry, name: &str, event: Event) {
    if matches!(event, Event::Removed) {
        registry.arrays().iter().filter_map(|it| it.engine()).for_each(|it| it.lose_source(name));
    }
    let Some(array) = registry.claimant(name) else { return };
    let Some(Device { claim: Some(member), id, .. }) = array.device(name) else { return };
    match event {
        Event::Removed => {
            member.mark_gone();
            array.forget_device(name);
            if let Some((engine, id)) = array.engine().zip(id) {
                engine.hot_remove(id);
            }
        }
        Event::Resized => {
            let Some(bytes) = bdev::find(name).map(|info| info.bytes) else { return };
            array.update_device(name, |device| device.bytes = bytes);
            if let Some((engine, device)) = array.live_engine().zip(id) {
                // Nobody waits for the answer.
                drop(engine.order(Order::Resized { device, bytes }));
            }
        }
    }
}
