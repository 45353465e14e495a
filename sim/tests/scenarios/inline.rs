//! Inline checksums: what they save, what they refuse, and faults that pass.

use csraid_engine::{BLOCK_SIZE, Op, RequestError};
use csraid_sim::check::inline::{compressible, lookalike};
use csraid_sim::check::layout::Region;
use csraid_sim::media::{Content, Shared, Stored};

use super::*;

const SINGLE: &[Level] = &[Level::Single];

fn on_new(scenario: impl Fn(&mut World) -> Checked) {
    on_blank(SINGLE, Config::use_inline_checksums, |world| {
        granted(world.create(false))?;
        scenario(world)
    });
}

#[track_caller]
fn write_inline(world: &mut World, first: u64, blocks: u64) -> Checked {
    let data: Vec<_> = (0..blocks).map(|_| compressible(100, &mut world.rng)).collect();
    assert_eq!(world.write_data(first, &data)?, Ok(()));
    Ok(())
}

/// Ends a fault of a block that has not been written since.
fn let_fault_pass(world: &mut World, at: u64) {
    let disk = &mut world.scene.drives[0].disk;
    disk.overwrite(at, Stored::sound(disk.get(at).data));
}

/// Leaves no page that can be read, and none in the cache.
fn lose_the_pages(world: &mut World) -> Checked {
    for block in 0..world.span() {
        // A page with so many changes is written, and does not live in the log alone.
        (0..70).try_for_each(|_| write(world, block, 1))?;
    }
    write_inline(world, 0, world.span())?;
    world.stop()?;
    world.blocks_in(0, Region::Checksums).into_iter().for_each(|at| world.make_unreadable(0, at));
    world.start().map(drop)
}

#[test]
fn an_overwrite_changes_one_block_of_the_member() {
    on_new(|world| {
        write_inline(world, 0, 4)?;
        world.run_for(IDLE)?;
        let before = images(world).remove(0);
        write_inline(world, 2, 1)?;
        world.run_for(IDLE)?;
        let after = images(world).remove(0);
        let pairs = (0..).zip(before.chunks(BLOCK_SIZE).zip(after.chunks(BLOCK_SIZE)));
        let changed: Vec<u64> = pairs.filter(|(_, (a, b))| a != b).map(|it| it.0).collect();
        assert_eq!(changed, [world.home_of(2).1]);
        Ok(())
    });
}

#[test]
fn a_read_needs_no_page_and_a_lost_page_costs_no_inline_block() {
    on_new(|world| {
        lose_the_pages(world)?;
        assert_intact(world)?;
        assert_eq!(world.member(0).unwrap().counts.read_errors, 0);
        // A write gives the page up. Its other block still reads, and an unmap still clears it.
        write(world, 0, 1)?;
        assert_intact(world)?;
        for (first, blocks) in [(1, 1), (4, world.span() - 4)] {
            assert_eq!(world.request(RequestKind::Unmap, first, blocks)?, Ok(()));
        }
        restart(world)?;
        assert_intact(world)
    });
}

/// Cuts a write of `new` over `old` at every point, with the block unreadable during the recovery.
fn cut_beside_a_passing_fault(world: &mut World, old: Option<Shared>, new: Shared) -> Checked {
    old.into_iter().try_for_each(|old| world.write_data(1, &[old]).map(drop))?;
    world.recording = Some(Vec::new());
    assert_eq!(world.write_data(1, &[new])?, Ok(()));
    let home = world.home_of(1).1;
    for point in world.recording.take().unwrap() {
        let after = &mut World::resume(point, 1, world.memory.clone());
        after.scene.drives[0].disk.cut(|_| u8::MAX);
        after.cut_power();
        after.make_unreadable(0, home);
        after.start()?;
        let_fault_pass(after, home);
        after.verify()?;
        assert_eq!(after.request(RequestKind::Unmap, 1, 1)?, Ok(()));
        restart(after)?;
        assert_intact(after)?;
        after.stop()?;
        after.scene.check_members(false)?;
    }
    Ok(())
}

#[test]
fn a_block_that_recovery_could_not_read_never_comes_back_after_an_unmap() {
    for (old, new) in [(None, 100), (Some(0), 100), (Some(100), 0), (Some(100), 100)] {
        on_new(|world| {
            let [old, new] = [old, Some(new)].map(|it| Some(compressible(it?, &mut world.rng)));
            cut_beside_a_passing_fault(world, old, new.unwrap())
        });
    }
}

#[test]
fn it_would_come_back_if_recovery_left_it_in_place() {
    on_new(|world| {
        plant(Some(Bug::InlineLeftUnderRollback));
        let new = compressible(100, &mut world.rng);
        let outcome = cut_beside_a_passing_fault(world, None, new);
        plant(None);
        assert!(matches!(outcome.unwrap_err().breach, Breach::WrongData | Breach::Members));
        Ok(())
    });
}

/// A failed write may land all the same.
#[test]
fn a_refused_write_leaves_an_entry_that_fits_whichever_block_is_there() {
    for change in 0..16 {
        on_new(|world| {
            let data = |world: &mut World, form| match form {
                0 => None,
                1 => Some(compressible(100, &mut world.rng)),
                2 => Some(Content::noise(&mut world.rng)),
                _ => Some(lookalike(&world.scene, 1, &mut world.rng)),
            };
            let put = |world: &mut World, form| match data(world, form) {
                Some(data) => world.write_data(1, &[data]),
                None => world.request(RequestKind::Unmap, 1, 1),
            };
            assert_eq!(put(world, change / 4)?, Ok(()));
            world.refusing = Some((0, Region::Data));
            let result = put(world, change % 4)?;
            world.refusing = None;
            let writes_the_row = change % 4 != 0 || change / 4 == 1;
            assert_eq!(result, if writes_the_row { Err(RequestError::Failed) } else { Ok(()) });
            assert_intact(world)?;
            restart(world)?;
            assert_intact(world)?;
            assert_eq!(put(world, 0)?, Ok(()));
            restart(world)?;
            assert_intact(world)
        });
    }
}

/// A plain block goes over an inline one. Its flush fails, and so may the next.
fn cut_after_a_failed_flush(world: &mut World) -> Checked {
    write_inline(world, 0, 2)?;
    world.run_for(IDLE)?;
    let home = world.home_of(1).1;
    let old = world.scene.drives[0].disk.get(home).data;
    // It may compress, or be the same, and then there is nothing to settle.
    world.submit(RequestKind::Write, 1, 1)?;
    world.run_until("the data", |world| {
        world.scene.drives[0].disk.get(home).data.bytes != old.bytes || world.in_flight() == 0
    })?;
    (world.failing, world.recording) = (vec![(0, Op::Flush); 2], Some(Vec::new()));
    world.drain()?;
    for point in world.recording.take().unwrap() {
        let after = &mut World::resume(point, 1, world.memory.clone());
        let disk = &mut after.scene.drives[0].disk;
        let cached: Vec<_> = disk.unflushed_blocks().collect();
        disk.cut(|n| if cached[n] == home { 0 } else { u8::MAX });
        after.cut_power();
        after.start()?;
        assert_eq!(after.request(RequestKind::WriteZeroes, 1, 1)?, Ok(()));
        after.stop()?;
        after.scene.check_members(false)?;
    }
    Ok(())
}

#[test]
fn a_block_whose_overwrite_was_never_flushed_is_not_left_under_zeros() {
    on_new(cut_after_a_failed_flush);
    let breaches = RefCell::new(Vec::new());
    on_new(|world| {
        plant(Some(Bug::InlineSettledUnflushed));
        breaches.borrow_mut().extend(cut_after_a_failed_flush(world).err().map(|it| it.breach));
        plant(None);
        Ok(())
    });
    assert!(breaches.borrow().contains(&Breach::Members), "{breaches:?}");
}

#[test]
fn a_lost_write_is_caught_over_a_plain_block_and_not_over_an_inline_one() {
    for (compresses_by, is_caught) in [(0, true), (100, false)] {
        on_new(|world| {
            let old = compressible(compresses_by, &mut world.rng);
            assert_eq!(world.write_data(1, &[old])?, Ok(()));
            world.losing = vec![world.home_of(1)];
            write_inline(world, 1, 1)?;
            let read = world.verify().map_err(|violation| violation.breach);
            assert_eq!(read, if is_caught { Ok(vec![1]) } else { Err(Breach::WrongData) });
            Ok(())
        });
    }
}

#[test]
fn no_other_level_and_no_second_member_is_taken() {
    on_blank(
        REDUNDANT,
        |config| config.format = Format { inline_checksums: true, ..Format::default() },
        |world| {
            assert_mentions(&refused(world.create(false))?, &["inline_checksums", "single"]);
            Ok(())
        },
    );
    on_new(|world| {
        let new = world.fresh_drive();
        for role in [Role::Auto, Role::Spare, Role::Replica] {
            assert_mentions(&refused(world.add(new, role, true))?, &["inline_checksums"]);
        }
        assert_mentions(&refused(world.replace(0, new))?, &["inline_checksums"]);
        Ok(())
    });
}
