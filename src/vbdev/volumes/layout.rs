//! Where a volume store's parts are on its array, and the two pages that say so. docs/format.md has
//! the same as tables.
//!
//! It is a logical volume store of SPDK's, with a gap after the superblock that SPDK never touches.
//! The label, the log and a copy of the metadata are in that gap.

use std::ops::Range;

use spdk::blob::{NO_BLOB, PAGE};

use crate::vbdev::io::cluster_map::MAX_CLUSTERS;

pub const PAGE_BYTES: u64 = PAGE as u64;
pub const SUPERBLOCK: u64 = 0;
pub const LABEL: u64 = 1;
pub const LOG: u64 = 2;
/// Before the page numbers, in the log.
pub const LOG_HEADER_BYTES: usize = 16;
/// Before the bits, in one of the blobstore's masks.
pub const MASK_HEADER_BYTES: usize = 5;

const LABEL_MAGIC: &[u8; 12] = b"CSRAIDVS\x01\0\0\0";
pub const BLOBSTORE_MAGIC: &[u8; 8] = b"SPDKBLOB";
/// A first write to a shared cluster copies all of it, and each takes memory.
const SMALL_CLUSTER: u64 = 1 << 20;
const LARGE_CLUSTER: u64 = 4 << 20;
const LARGE_ARRAY: u64 = 1 << 40;
/// Each start reads all the metadata pages.
const METADATA_PAGES: Range<u64> = 512..1 << 19;
/// The array can grow to this many times its first size.
const GROWTH: u64 = 64;

// In the blobstore's superblock, which is packed.
const SUPER_BLOB: usize = 20;
const CLUSTER_SIZE: usize = 28;
const CLUSTER_MASK_START: usize = 40;
const METADATA_LEN: usize = 52;
const TYPE: usize = 56;
const BLOB_MASK_START: usize = 72;
const SIZE: usize = 80;
const IO_UNIT: usize = 88;
const FIELDS_END: usize = 96;
const CRC: usize = PAGE - 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub cluster_bytes: u64,
    pub metadata_pages: u64,
    /// Room for the mask of used clusters, which bounds growth.
    cluster_mask_pages: u64,
}

pub fn word(page: &[u8], at: usize) -> u64 {
    u32::from_le_bytes(std::array::from_fn(|byte| page[at + byte])).into()
}

pub fn put_words(page: &mut [u8], at: usize, words: &[u64]) {
    for (place, word) in page[at..].chunks_mut(4).zip(words) {
        place.copy_from_slice(&(*word as u32).to_le_bytes());
    }
}

pub fn seal(mut page: Vec<u8>) -> Vec<u8> {
    let crc = crc32c::crc32c(&page[..CRC]);
    put_words(&mut page, CRC, &[crc.into()]);
    page
}

fn is_sealed(page: &[u8], magic: &[u8]) -> bool {
    page.starts_with(magic) && word(page, CRC) == u64::from(crc32c::crc32c(&page[..CRC]))
}

fn mask_pages(bits: u64) -> u64 {
    (MASK_HEADER_BYTES as u64 + bits.div_ceil(8)).div_ceil(PAGE_BYTES)
}

impl Layout {
    pub fn for_array(bytes: u64) -> Self {
        let cluster_bytes = if bytes < LARGE_ARRAY { SMALL_CLUSTER } else { LARGE_CLUSTER };
        let clusters = bytes / cluster_bytes;
        Self {
            cluster_bytes,
            metadata_pages: clusters.clamp(METADATA_PAGES.start, METADATA_PAGES.end),
            cluster_mask_pages: mask_pages((clusters * GROWTH).min(MAX_CLUSTERS)),
        }
    }

    fn checked(cluster_bytes: u64, metadata_pages: u64, cluster_mask_pages: u64) -> Option<Self> {
        let is_sane = [SMALL_CLUSTER, LARGE_CLUSTER].contains(&cluster_bytes)
            && (METADATA_PAGES.start..=METADATA_PAGES.end).contains(&metadata_pages)
            && (1..=mask_pages(MAX_CLUSTERS)).contains(&cluster_mask_pages);
        is_sane.then_some(Self { cluster_bytes, metadata_pages, cluster_mask_pages })
    }

    pub fn from_label(page: &[u8]) -> Option<Self> {
        Self::checked(word(page, 12), word(page, 16), word(page, 20))
            .filter(|_| is_sealed(page, LABEL_MAGIC))
    }

    /// For when the label is lost. [`Self::size_in`] then tells whether the store is one of ours.
    pub fn from_superblock(page: &[u8]) -> Option<Self> {
        let mask = word(page, BLOB_MASK_START).checked_sub(word(page, CLUSTER_MASK_START))?;
        Self::checked(word(page, CLUSTER_SIZE), word(page, METADATA_LEN), mask)
    }

    pub fn label(&self) -> Vec<u8> {
        let mut page = vec![0; PAGE];
        page[..LABEL_MAGIC.len()].copy_from_slice(LABEL_MAGIC);
        put_words(
            &mut page,
            12,
            &[self.cluster_bytes, self.metadata_pages, self.cluster_mask_pages],
        );
        seal(page)
    }

    /// The superblock and the metadata pages: all that one transaction could change.
    pub fn changeable_pages(&self) -> u64 {
        1 + self.metadata_pages
    }

    fn copy_start(&self) -> u64 {
        let pages = self.changeable_pages();
        LOG + (LOG_HEADER_BYTES as u64 + 4 * pages).div_ceil(PAGE_BYTES) + pages
    }

    /// The first of the three masks is that of the metadata pages.
    pub fn page_mask_start(&self) -> u64 {
        self.copy_start() + self.changeable_pages()
    }

    pub fn metadata(&self) -> Range<u64> {
        let start =
            self.page_mask_start() + 2 * mask_pages(self.metadata_pages) + self.cluster_mask_pages;
        start..start + self.metadata_pages
    }

    /// Where the second copy of a changeable page is. `None` for any other page.
    pub fn copy_of(&self, page: u64) -> Option<u64> {
        match self.metadata() {
            _ if page == SUPERBLOCK => Some(self.copy_start()),
            all => all.contains(&page).then(|| self.copy_start() + 1 + page - all.start),
        }
    }

    /// In bytes.
    pub fn data_start(&self) -> u64 {
        (self.metadata().end * PAGE_BYTES).next_multiple_of(self.cluster_bytes)
    }

    /// The bytes that the store can use of an array of this size.
    pub fn usable(&self, bytes: u64) -> u64 {
        let most = (self.cluster_mask_pages * PAGE_BYTES - MASK_HEADER_BYTES as u64) * 8;
        (bytes / self.cluster_bytes).min(most).min(MAX_CLUSTERS) * self.cluster_bytes
    }

    /// That of an empty store which was not stopped cleanly.
    pub fn superblock(&self, bytes: u64, block_size: u64) -> Vec<u8> {
        const VERSION: u64 = 3;
        let (masks, mask_len) = (self.page_mask_start(), mask_pages(self.metadata_pages));
        let mut page = vec![0; PAGE];
        page[..8].copy_from_slice(BLOBSTORE_MAGIC);
        put_words(&mut page, 8, &[VERSION, PAGE_BYTES]);
        page[SUPER_BLOB..][..8].copy_from_slice(&NO_BLOB.to_le_bytes());
        let clusters = [masks + mask_len, mask_pages(bytes / self.cluster_bytes)];
        put_words(&mut page, CLUSTER_SIZE, &[self.cluster_bytes, masks, mask_len]);
        put_words(
            &mut page,
            CLUSTER_MASK_START,
            &[clusters[0], clusters[1], self.metadata().start, self.metadata_pages],
        );
        page[TYPE..][..9].copy_from_slice(b"LVOLSTORE");
        put_words(&mut page, BLOB_MASK_START, &[clusters[0] + self.cluster_mask_pages, mask_len]);
        page[SIZE..][..8].copy_from_slice(&bytes.to_le_bytes());
        put_words(&mut page, IO_UNIT, &[block_size, PAGE_BYTES]);
        seal(page)
    }

    /// The size that a superblock gives, if it is whole and of this layout. SPDK checks little.
    pub fn size_in(&self, superblock: &[u8], block_size: u64) -> Option<u64> {
        let bytes = word(superblock, SIZE) | word(superblock, SIZE + 4) << 32;
        let fields = CLUSTER_SIZE..FIELDS_END;
        let is_ours = is_sealed(superblock, BLOBSTORE_MAGIC)
            && superblock[fields.clone()] == self.superblock(bytes, block_size)[fields]
            && self.usable(bytes) > self.data_start()
            && bytes - self.usable(bytes) < self.cluster_bytes;
        is_ours.then_some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutations::fuzz;

    #[test]
    fn either_page_gives_the_layout_at_any_size() {
        for bytes in [40 << 20, 1 << 30, LARGE_ARRAY - 1, LARGE_ARRAY, 30 << 40, 2 << 50] {
            let layout = Layout::for_array(bytes);
            let superblock = layout.superblock(layout.usable(bytes), 512);
            assert_eq!(Layout::from_label(&layout.label()), Some(layout));
            assert_eq!(Layout::from_superblock(&superblock), Some(layout));
            assert_eq!(
                layout.size_in(&superblock, 512),
                Some(bytes - bytes % layout.cluster_bytes)
            );
            assert_eq!(layout.size_in(&superblock, 4096), None);
            assert!(layout.data_start() <= (8 << 20).max(bytes / 75), "{bytes}");
            assert!(layout.data_start() >= 2 * layout.cluster_bytes);
            assert_eq!(
                layout.copy_of(layout.metadata().end - 1),
                Some(layout.page_mask_start() - 1)
            );
        }
    }

    #[test]
    fn growth_ends_where_the_mask_does() {
        let layout = Layout::for_array(30 << 40);
        assert_eq!(layout.usable(1920 << 40), 1920 << 40);
        assert!(layout.usable(u64::MAX) < 1921 << 40);
    }

    #[test]
    fn no_changed_field_is_believed() {
        let layout = Layout::for_array(1 << 30);
        for at in CLUSTER_SIZE..FIELDS_END {
            let mut page = layout.superblock(1 << 30, 4096);
            page[at] ^= 0x80;
            assert_eq!(layout.size_in(&page, 4096), None);
            let is_size = (SIZE..IO_UNIT).contains(&at);
            assert!(is_size || layout.size_in(&seal(page), 4096).is_none(), "{at}");
        }
    }

    #[test]
    fn a_forged_label_or_superblock_gives_a_layout_that_holds_together_or_none() {
        let layout = Layout::for_array(1 << 30);
        let holds = |it: Layout| assert!(it.metadata().end * PAGE_BYTES <= it.data_start());
        fuzz(&layout.label(), 32, |page| Layout::from_label(&seal(page)).map(holds).is_some());
        fuzz(&layout.superblock(1 << 30, 512), FIELDS_END, |page| {
            let page = seal(page);
            let layout = Layout::from_superblock(&page).inspect(|&it| holds(it));
            layout.and_then(|it| it.size_in(&page, 512)).is_some()
        });
    }
}
