//! Mending the extent page that a volume inherits from a smaller snapshot.
//!
//! When a snapshot is deleted, SPDK hands its extent pages to its child as they are. The last has only
//! as many entries as the snapshot had clusters. If the child is larger, SPDK then loads it too
//! small, or not at all.

use spdk::blob::{self, Id, Pages as _};

use super::layout::{put_words, seal, word};
use super::pages::Pages;

/// The clusters that an extent page covers.
const ENTRIES: u64 = 512;
/// Offsets in a metadata page.
const DESCRIPTORS: usize = 16;
const NEXT: usize = blob::PAGE - 8;
/// A descriptor begins with its type, in a byte, and the length of the rest.
const HEADER: usize = 5;
const EXTENT_TABLE: u8 = 5;
const EXTENT_PAGE: u8 = 6;

async fn read(pages: &Pages, index: u64) -> Option<Vec<u8>> {
    let (mut page, all) = (vec![0; blob::PAGE], pages.layout.metadata());
    (index < all.end - all.start && pages.read(all.start + index, &mut page).await).then_some(page)
}

/// The runs of a page's extent tables: an extent page, or zero for none, and how many there are.
fn runs(page: &[u8]) -> Vec<(u64, u64)> {
    let (mut runs, mut rest) = (Vec::new(), &page[DESCRIPTORS..NEXT]);
    while rest.len() >= HEADER
        && let Some((body, after)) = rest[HEADER..].split_at_checked(word(rest, 1) as usize)
    {
        let table = body.get(8..).filter(|_| rest[0] == EXTENT_TABLE).unwrap_or_default();
        runs.extend(table.chunks_exact(8).map(|run| (word(run, 0), word(run, 4))));
        rest = after;
    }
    runs
}

/// The blob's extent page for a cluster, or zero.
async fn extent_page(pages: &Pages, blob: Id, cluster: u64) -> Option<u64> {
    let (mut index, mut skip) = (blob::first_page(blob), cluster / ENTRIES);
    for _ in pages.layout.metadata() {
        let page = read(pages, index).await?;
        for (extent_page, count) in runs(&page) {
            match skip.checked_sub(count) {
                Some(left) => skip = left,
                None => return Some(extent_page),
            }
        }
        index = word(&page, NEXT);
    }
    None
}

/// Follows the deletion of a snapshot of `inherited` clusters, in the same transaction. Its `child`
/// has `clusters`. Returns `None` if the metadata could not be read.
pub async fn fit(pages: &Pages, child: Id, inherited: u64, clusters: u64) -> Option<()> {
    if clusters <= inherited || inherited.is_multiple_of(ENTRIES) {
        return Some(());
    }
    let index = extent_page(pages, child, inherited).await?;
    if index == 0 {
        return Some(());
    }
    let mut page = read(pages, index).await.filter(|it| it[DESCRIPTORS] == EXTENT_PAGE)?;
    // The first word is the number of the page's first cluster.
    let length = 4 + 4 * ENTRIES.min(clusters - inherited / ENTRIES * ENTRIES);
    let had = word(&page, DESCRIPTORS + 1).min(length) as usize;
    page[DESCRIPTORS + HEADER + had..NEXT].fill(0);
    put_words(&mut page, DESCRIPTORS + 1, &[length]);
    pages.write(pages.layout.metadata().start + index, &seal(page));
    Some(())
}

#[test]
fn an_extent_table_is_found_after_other_descriptors_and_no_forged_one_panics() {
    let mut page = vec![0; blob::PAGE];
    let table = DESCRIPTORS + HEADER + 24;
    (page[DESCRIPTORS], page[table]) = (3, EXTENT_TABLE);
    put_words(&mut page, DESCRIPTORS + 1, &[24]);
    put_words(&mut page, table + 1, &[24, 2048, 0, 0, 3, 77, 1]);
    assert_eq!(runs(&page), [(0, 3), (77, 1)]);
    crate::mutations::fuzz(&page, table + HEADER + 24, |page| runs(&page).len() == 2);
}
