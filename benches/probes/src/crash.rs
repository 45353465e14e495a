//! Makes members as the crash that takes longest to recover from would leave them.
//!
//! Recovery reads the journal, the index, and each checksum block that the journal changes. A
//! checkpoint frees all of that early, so here none is allowed to end.

use crate::rig::Rig;
use csraid_engine::RequestKind::Write;
use csraid_engine::{Level, Options};
use serde_json::{Value, json};
use std::collections::HashSet;
use std::fs::File;
use std::io;

/// More checksum blocks than the engine lets change between checkpoints.
const TOO_MANY: u64 = 1 << 16;
/// Room for the writes that had been submitted but not yet admitted at a stall.
const MARGIN: u64 = 128;

/// Blocks spread evenly over the array, far enough apart to have a checksum block each.
fn spread(rig: &Rig, count: u64) -> Vec<u64> {
    (0..count).map(|index| index * (rig.blocks() / count)).collect()
}

/// Writes `blocks`, then the last few round and round, while checksum blocks cannot be written,
/// until writes stall. Returns how many writes were submitted.
fn write_until_stalled(rig: &mut Rig, blocks: &[u64]) -> u64 {
    let array = rig.control.array();
    let rows: HashSet<u64> = blocks.iter().map(|&block| array.locate(block)[0].1).collect();
    // The journal lies before the first row. Past it, what is not one of our rows is metadata.
    let first_row = array.locate(0)[0].1;
    rig.withhold = Box::new(move |offset| offset > first_row && !rows.contains(&offset));
    let mut submitted = 0;
    let again = blocks[blocks.len() - MARGIN as usize..].iter().cycle().take(100 * blocks.len());
    let writes = blocks.iter().chain(again).inspect(|_| submitted += 1);
    assert!(!rig.run_unless_stalled(writes.map(|&block| (Write, block, 1))), "writes never stall");
    submitted
}

/// `paths` are sparse files of one size with nothing in them, which become a raid5's members.
pub fn with_full_journal(paths: &[&str]) -> io::Result<Value> {
    let open = |path| File::options().write(true).open(path);
    let files: Vec<File> = paths.iter().map(open).collect::<io::Result<_>>()?;
    for file in &files {
        if std::os::unix::fs::MetadataExt::blocks(&file.metadata()?) != 0 {
            return Err(io::Error::other("a file holds data; give new sparse files"));
        }
    }
    let bytes = files[0].metadata()?.len();
    let new_rig = || Rig::new(Level::Raid5, files.len() as u8, bytes, &Options::default());

    let mut trial = new_rig();
    let blocks = spread(&trial, TOO_MANY);
    let pages = write_until_stalled(&mut trial, &blocks).min(TOO_MANY) - MARGIN;

    let mut rig = new_rig();
    let blocks = spread(&rig, pages);
    rig.run(blocks.iter().map(|&block| (Write, block, 1)));
    rig.settle();
    write_until_stalled(&mut rig, &blocks);
    let status = rig.control.status();
    let journal_share = status.journal_used_blocks as f64 / status.journal_blocks as f64;
    assert!(journal_share > 0.9, "writes stalled with the journal only {journal_share} full");
    rig.members.save(&files)?;
    Ok(json!({ "journal_share": journal_share, "pages": pages }))
}
