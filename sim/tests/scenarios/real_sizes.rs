//! Requests that are too costly for every huge history.

use csraid_engine::JournalMode;

use super::*;

#[test]
fn one_write_and_one_read_of_over_256_mib_across_block_2_to_the_32() -> Checked {
    let _alone = much_memory();
    let mut world = World::created(Config::huge(Level::Raid5, JournalMode::Ordered, 5, 17), 1)?;
    let (first, blocks) = ((1 << 32) - 12_345, (1 << 16) + 77);
    world.in_order = true;
    write(&mut world, first, blocks)?;
    assert_eq!(world.request(RequestKind::Read, first - 5, blocks + 10)?, Ok(()));
    assert_eq!(world.request(RequestKind::Unmap, first + 1, blocks - 2)?, Ok(()));
    assert_eq!(world.status().used_blocks, 2);
    world.stop()?;
    world.scene.check_members(false).map(drop)
}
