//! The source of an import: a bdev that an array only reads, and that no other module may write.
//!
//! Only the engine holds it, so it is let go when the import ends or the engine does.

use std::sync::Arc;
use std::time::Duration;

use csraid_engine::{Assembly, DeviceId, Refusal, RefusalKind, Source, Survey};
use spdk::{bdev, task};

use super::array::Array;
use super::engine::Engine;
use super::registry::Registry;
use crate::vbdev::io::member::{self, Member};

/// The pause after each attempt to open a new source, in milliseconds.
const BACKOFF_MS: [u64; 5] = [16, 64, 256, 1000, 0];

pub struct Opened {
    bdev: Arc<Member>,
    bytes: u64,
}

impl Opened {
    fn new(registry: &Registry, name: &str) -> Result<Self, Refusal> {
        let info = member::find(name)?;
        let bdev = Member::open_as_source(&info, registry.callbacks.base_bdev_event)?;
        Ok(Self { bdev, bytes: info.bytes })
    }

    pub fn name(&self) -> &str {
        &self.bdev.name
    }

    /// For an array that is being created on so many members.
    pub fn describe(&self, members: usize) -> Source {
        Source { id: DeviceId(members as u8), name: self.bdev.name.clone(), bytes: self.bytes }
    }

    /// With no `await` since the engine was launched.
    pub fn give_to(&self, engine: &Engine) {
        engine.attach_source(&self.bdev, self.bytes);
    }
}

/// Opens the source of a new array.
pub async fn open(registry: &Registry, name: &str, members: &[String]) -> Result<Opened, Refusal> {
    if members.contains(&member::canonical_name(name)) {
        refuse!(Invalid, "{name:?} cannot be both a member and the source. Use other members.");
    }
    // Other modules open a new bdev for writing while they examine it.
    for pause in BACKOFF_MS {
        match Opened::new(registry, name) {
            Err(refusal) if refusal.kind == RefusalKind::InUse => {}
            result => return result,
        }
        task::sleep(Duration::from_millis(pause)).await;
    }
    Opened::new(registry, name)
}

/// The bdev that the array cannot start without, if there is one.
fn needed(array: &Array, survey: &Survey) -> Option<String> {
    let import = survey.status.import.as_ref().filter(|it| it.done < it.total)?;
    Some(array.source.borrow().clone().unwrap_or_else(|| import.from.clone()))
}

/// Whether the array is waiting for a bdev that has just appeared.
pub fn awaits(array: &Array, bdev: &str) -> bool {
    let name = || needed(array, &array.survey(&Assembly::default())?);
    array.engine().is_none() && name().is_some_and(|it| member::canonical_name(&it) == bdev)
}

/// Opens the source of an existing array, if it still needs one. The engine checks that it is the same.
pub fn reopen(
    registry: &Registry,
    array: &Array,
    survey: &Survey,
) -> Result<Option<Opened>, Refusal> {
    let Some(name) = needed(array, survey) else { return Ok(None) };
    if bdev::find(&name).is_none() {
        refuse!(
            Incomplete,
            "it has not finished importing {name:?}, and that source is missing; attach it, and name \
             it as `import` if it has another name now"
        );
    }
    Opened::new(registry, &name).map(Some)
}
