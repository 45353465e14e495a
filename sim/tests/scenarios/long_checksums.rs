//! Damage that leaves CRC32C as it was, under each function.

use csraid_engine::Checksum;
use csraid_sim::check::layout::Region;

use super::*;

const LONG: [Checksum; 2] = [Checksum::Xxh3, Checksum::Sha256];

fn with(checksum: Checksum) -> impl Fn(&mut Config) {
    move |config| config.format = Format { checksum, ..Format::default() }
}

/// From byte `from` on, in every block of that region on the first drive.
fn spoil(world: &mut World, region: Region, from: usize) {
    for at in world.blocks_in(0, region) {
        world.rot_past_crc(0, at, from);
    }
}

#[test]
fn data_is_healed_under_the_long_checksums_and_served_wrong_under_the_default() {
    for checksum in Checksum::ALL {
        on_adjusted(REDUNDANT, with(checksum), |world| {
            spoil(world, Region::Data, 1000);
            if checksum == Checksum::Crc32c {
                assert_eq!(world.verify().unwrap_err().breach, Breach::WrongData);
                return Ok(());
            }
            assert_intact(world)?;
            assert!(world.member(0).unwrap().counts.repaired_blocks > 0);
            world.heal()
        });
    }
}

#[test]
fn no_metadata_that_holds_or_names_entries_is_weaker_than_they_are() {
    // Each is hit where its first entries, references or counts lie.
    let regions = [
        (Region::Checksums, 16),
        (Region::Index, 20),
        (Region::Log, 40),
        (Region::Root, 776),
        (Region::Ring, 70),
    ];
    for (checksum, (region, from)) in LONG.into_iter().flat_map(|it| regions.map(|hit| (it, hit))) {
        on_adjusted(&[Level::Raid5], with(checksum), |world| {
            for pause in [IDLE, IDLE, 0] {
                world.request(RequestKind::Write, 0, 1)?.unwrap();
                world.run_for(pause)?;
            }
            world.crash();
            spoil(world, region, from);
            world.start()?;
            assert_intact(world)?;
            world.heal()
        });
    }
}

#[test]
fn version_1_has_only_the_default() {
    for checksum in LONG {
        let adjust = |config: &mut Config| config.format = Format { checksum, ..VERSION_1 };
        on_blank(&[Level::Raid5], adjust, |world| {
            assert_mentions(&refused(world.create(false))?, &["version 1", &checksum.to_string()]);
            Ok(())
        });
    }
}
