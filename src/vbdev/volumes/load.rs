//! Finding the volume store on an array, or making one if the array is blank.

use std::rc::Rc;

use csraid_engine::{Refusal, RefusalKind};
use spdk::blob::{Blobstore, PAGE, Pages as _};
use spdk::relay::{Fault, Relay};

use super::layout::{BLOBSTORE_MAGIC, LABEL, Layout, PAGE_BYTES, SUPERBLOCK};
use super::pages::Pages;

/// A making that was cut short has written the label and one small record, at most.
const UNFINISHED_BLOCKS: u64 = 16;

/// What is known of the array.
pub struct Site {
    pub relay: Relay,
    pub bytes: u64,
    pub block_size: u32,
    /// Blocks that hold anything. `None` if no store may be made.
    pub written_blocks: Option<u64>,
}

pub fn refusal_for(fault: Fault) -> Refusal {
    let (kind, why) = match fault {
        Fault::MEDIA => (
            RefusalKind::Damaged,
            "the array has lost a block of the volumes' metadata, and its copy",
        ),
        Fault::NO_SPACE => {
            (RefusalKind::Failed, "a member of the array has no space. Make room for it")
        }
        Fault::WRITE_PROTECTED => (RefusalKind::InUse, "the array is read-only"),
        _ => (
            RefusalKind::Failed,
            "the volumes' metadata could not be read or written. See the array's status",
        ),
    };
    Refusal::new(kind, format!("{why}."))
}

/// Also returns whether a label vouches for it.
async fn layout_of(site: &Site) -> Result<(Layout, bool), Refusal> {
    let read = async |page| site.relay.read(page * PAGE_BYTES, PAGE).await;
    let layout = Layout::for_array(site.bytes);
    let label = read(LABEL).await;
    let has_label = label.is_ok();
    let found = match label {
        // With the superblock lost too, its copy tells whether the array is still of its first size.
        Err(Fault::MEDIA) => match read(SUPERBLOCK).await {
            Err(Fault::MEDIA) => Some(layout),
            superblock => Layout::from_superblock(&superblock.map_err(refusal_for)?),
        },
        label => Layout::from_label(&label.map_err(refusal_for)?),
    };
    match (found, site.written_blocks) {
        (Some(found), _) => return Ok((found, has_label)),
        (None, Some(0)) if layout.usable(site.bytes) > layout.data_start() => {}
        (None, Some(0)) => refuse!(Invalid, "it is too small for volumes. Use larger members."),
        _ if read(SUPERBLOCK).await.is_ok_and(|it| it.starts_with(BLOBSTORE_MAGIC)) => refuse!(
            InUse,
            "it holds a logical volume store that csraid did not make, which is left as it is. Go on \
             serving that with spdk_tgt."
        ),
        (None, None) => refuse!(InUse, "it has no volumes yet, and is read-only."),
        (None, Some(blocks)) => refuse!(
            InUse,
            "it holds other data ({blocks} blocks are written), which is left as it is. Serve it \
             without `volumes`. To give that data up, discard the whole array from a host first."
        ),
    }
    site.relay.write(LABEL * PAGE_BYTES, &layout.label()).await.map_err(refusal_for)?;
    Ok((layout, true))
}

/// Returns the blobstore, and the bytes of the array that it has. A new one is yet to be committed.
pub async fn load(site: &Site) -> Result<(Blobstore<Pages>, u64), Refusal> {
    let (layout, has_label) = layout_of(site).await?;
    if layout.data_start() > site.bytes {
        refuse!(Damaged, "its volume store is that of a larger array. Restore it from a backup.");
    }
    let pages = Rc::new(Pages::open(site.relay.clone(), layout).await.map_err(refusal_for)?);
    if has_label
        && pages.superblock().is_none()
        && site.written_blocks.is_some_and(|it| it <= UNFINISHED_BLOCKS)
    {
        pages.write(
            SUPERBLOCK,
            &layout.superblock(layout.usable(site.bytes), site.block_size.into()),
        );
    }
    let superblock = pages.superblock();
    let size = superblock.and_then(|it| layout.size_in(&it, site.block_size.into()));
    let Some(bytes) = size.filter(|&it| it <= site.bytes) else {
        refuse!(
            Damaged,
            "its volume store has been overwritten, as by a host that had the whole array. Restore it from a backup."
        );
    };
    match (
        Blobstore::load(pages.clone(), site.block_size, bytes, layout.data_start()).await,
        pages.fault.get(),
    ) {
        (Ok(blobs), None) => Ok((blobs, bytes)),
        (Ok(blobs), Some(fault)) => {
            blobs.unload().await;
            Err(refusal_for(fault))
        }
        (Err(_), Some(fault)) => Err(refusal_for(fault)),
        (Err(error), None) => {
            refuse!(Damaged, "SPDK cannot load its volume store: {error}. Its log may say more.")
        }
    }
}

/// For a store that has loaded, and so has shown its layout to be right.
pub async fn mend_label(site: &Site, layout: Layout) {
    if matches!(site.relay.read(LABEL * PAGE_BYTES, PAGE).await, Err(Fault::MEDIA)) {
        _ = site.relay.write(LABEL * PAGE_BYTES, &layout.label()).await;
    }
}
