//! Short histories. Each prepares an array, then starts recording crash points and does one thing.

mod checksums;
mod inline;
mod logs;
mod members;
mod names;
mod reservations;
mod sectors;
mod writes;

use csraid_engine::{Micros, Role};

use crate::Config;
use crate::campaign::granted;
use crate::report::Checked;
use crate::world::{Link, World};

pub struct Story {
    pub name: &'static str,
    /// Starts from blank drives.
    pub(super) run: fn(&mut World) -> Checked,
}

/// An odd number, so that each pass runs every story in the other journal mode. Those in even
/// places are run in `ordered` mode first.
pub const STORIES: &[Story] = &[
    Story { name: "writes", run: writes::writes },
    Story { name: "first writes", run: writes::first_writes },
    Story { name: "parts of rows", run: writes::parts_of_rows },
    Story { name: "rebuild", run: members::rebuild },
    Story { name: "degraded writes", run: members::degraded_writes },
    Story { name: "replace", run: members::replace },
    Story { name: "a member drops out", run: members::member_drops },
    Story { name: "scrub", run: members::scrub },
    Story { name: "recovery", run: writes::recovery },
    Story { name: "buffers that change", run: writes::changing_buffers },
    Story { name: "writes over bad blocks", run: writes::writes_over_damage },
    Story { name: "growth", run: members::growth },
    Story { name: "catch-up", run: members::catch_up },
    Story { name: "attach and detach", run: members::attach_and_detach },
    Story { name: "a long record", run: writes::long_record },
    Story { name: "checkpoint and stop", run: writes::checkpoint },
    Story { name: "creation", run: members::creation },
    Story { name: "deltas in several shards", run: logs::deltas_in_several_shards },
    Story { name: "merge", run: logs::merge },
    Story { name: "index discard", run: logs::index_discard },
    Story { name: "re-deal", run: logs::redeal },
    Story { name: "upgrade", run: logs::upgrade },
    Story { name: "a log block written twice", run: logs::log_block_written_twice },
    Story { name: "superseded deltas", run: logs::superseded_deltas },
    Story { name: "catch-up of a log", run: logs::catch_up_of_a_log },
    Story { name: "a light load", run: writes::light_load },
    Story { name: "whole rows", run: writes::whole_rows },
    Story { name: "no space for part of a row", run: writes::no_space_for_part_of_a_row },
    Story { name: "no space under a snapshot", run: writes::no_space_under_a_snapshot },
    Story { name: "a member is set aside", run: members::set_aside },
    Story { name: "a member is taken back", run: members::take_back },
    Story { name: "reservations", run: reservations::reservations },
    Story {
        name: "reservations and a member that joins",
        run: reservations::reservations_and_a_join,
    },
    Story { name: "sectors of a bad block", run: sectors::sectors_of_a_bad_block },
    Story { name: "sectors that share a block", run: sectors::sectors_that_share_a_block },
    Story { name: "writes with a long checksum", run: checksums::writes },
    Story { name: "a checkpoint with a long checksum", run: checksums::checkpoint },
    Story { name: "every change of an inline block", run: inline::every_change_of_form },
    Story { name: "inline writes over damage", run: inline::writes_over_damage },
    Story { name: "a large discard of inline blocks", run: inline::large_discard },
    Story { name: "no space for inline blocks", run: inline::no_space },
    Story { name: "rename", run: names::rename },
    Story { name: "rename without a member", run: names::rename_without_a_member },
];

/// Long enough for an idle lane to checkpoint, and to confirm that with a second root.
const IDLE: Micros = 10_000_000;

/// Creates the array. If its lanes follow the cores, it may come out with fewer than its shards.
fn create(world: &mut World) -> Checked {
    granted(world.create(false))?;
    if world.scene.config.format.lanes_follow_cores && world.scene.config.lanes > 1 {
        world.stop()?;
        world.start()?;
    }
    Ok(())
}

/// Creates, fills and checkpoints the array, and may leave one more request in its journal.
fn create_and_fill(world: &mut World) -> Checked {
    create(world)?;
    world.fill()?;
    world.run_for(IDLE)?;
    let more = world.rng.u32(..2);
    world.traffic(more)?;
    world.drain()
}

fn record(world: &mut World) {
    world.recording = Some(Vec::new());
}

fn few_requests(world: &mut World) -> Checked {
    let requests = world.rng.u32(1..=3);
    world.traffic(requests)
}

/// Takes a member out, and waits until the array has noticed. On `single` it attaches one first.
fn degrade(world: &mut World) -> Checked<usize> {
    mirror_a_single(world)?;
    let drive = world.expendable_drive().expect("it has redundancy");
    world.break_link(drive, Link::Gone);
    world.run_for(10_000)?;
    Ok(drive)
}

fn mirror_a_single(world: &mut World) -> Checked {
    if world.scene.trusted().count() == 1 {
        let replica = world.fresh_drive();
        granted(world.add(replica, Role::Replica, false))?;
        world.await_rebuild()?;
    }
    Ok(())
}

/// Starts over, with blank drives for a changed configuration.
fn reconfigure(world: &mut World, change: impl FnOnce(&mut Config)) {
    let mut config = (*world.scene.config).clone();
    change(&mut config);
    *world = World::new(config, world.rng.u64(..));
}
