//! The record of one transaction on the metadata: a header, page numbers, and then the pages.

use std::collections::BTreeMap;

use spdk::blob::PAGE;

use super::layout::{LOG_HEADER_BYTES, Layout, word};

const MAGIC: &[u8; 4] = b"CSVL";
/// In a page number: the page is all zeros, and is left out.
const ZEROS: u64 = 1 << 31;
/// The CRC covers all that follows it.
const CRC: usize = 4;
const COUNT: usize = 8;
const LENGTH: usize = 12;

/// By page number. `None` is a page of zeros.
pub type Changes = BTreeMap<u64, Option<Box<[u8]>>>;

pub fn encode(changes: &Changes) -> Vec<u8> {
    let mut record = vec![0; LOG_HEADER_BYTES];
    for (page, data) in changes {
        record.extend(((page | if data.is_none() { ZEROS } else { 0 }) as u32).to_le_bytes());
    }
    record.resize(record.len().next_multiple_of(PAGE), 0);
    changes.values().flatten().for_each(|data| record.extend_from_slice(data));
    let pages = record.len() / PAGE;
    record[..CRC].copy_from_slice(MAGIC);
    record[COUNT..][..4].copy_from_slice(&(changes.len() as u32).to_le_bytes());
    record[LENGTH..][..4].copy_from_slice(&(pages as u32).to_le_bytes());
    let crc = crc32c::crc32c(&record[COUNT..]);
    record[CRC..][..4].copy_from_slice(&crc.to_le_bytes());
    record
}

/// The pages of the record that begins with this one, if one does.
pub fn length(first: &[u8], layout: &Layout) -> Option<u64> {
    let (count, pages) = (word(first, COUNT), word(first, LENGTH));
    let index = (LOG_HEADER_BYTES as u64 + 4 * count).div_ceil(PAGE as u64);
    let is_sane = count <= layout.changeable_pages() && (index..=index + count).contains(&pages);
    (first.starts_with(MAGIC) && is_sane).then_some(pages)
}

/// `None` if it was not written to its end.
pub fn decode(record: &[u8], layout: &Layout) -> Option<Changes> {
    let is_whole = length(record, layout)? == (record.len() / PAGE) as u64
        && word(record, CRC) == u64::from(crc32c::crc32c(&record[COUNT..]));
    let index_end = LOG_HEADER_BYTES + 4 * is_whole.then(|| word(record, COUNT))? as usize;
    let mut pages = record[index_end.next_multiple_of(PAGE)..].chunks(PAGE);
    let change = |at| {
        let (page, is_zeros) = (word(record, at) & !ZEROS, word(record, at) & ZEROS != 0);
        layout.copy_of(page)?;
        Some((page, if is_zeros { None } else { Some(pages.next()?.into()) }))
    };
    (LOG_HEADER_BYTES..index_end).step_by(4).map(change).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::vbdev::volumes::layout::{LABEL, LOG};

    #[test]
    fn only_a_whole_record_is_read_back() {
        let layout = Layout::for_array(2 << 30);
        let contents =
            |page: u64| (!page.is_multiple_of(500)).then(|| vec![page as u8 | 1; PAGE].into());
        let changes: Changes = layout.metadata().chain([0]).map(|it| (it, contents(it))).collect();
        let mut record = encode(&changes);
        assert!(LOG + (record.len() / PAGE) as u64 <= layout.copy_of(0).unwrap());
        assert!(decode(&record, &layout) == Some(changes));
        assert!(decode(&record[..record.len() - PAGE], &layout).is_none());
        *record.last_mut().unwrap() ^= 1;
        assert!(decode(&record, &layout).is_none());
        assert!(decode(&encode(&[(LABEL, None)].into()), &layout).is_none());
    }

    #[test]
    fn a_forged_record_changes_only_metadata() {
        let layout = Layout::for_array(1 << 30);
        let contents = |page: u64| (page % 2 == 1).then(|| vec![1; PAGE].into());
        let good = encode(&layout.metadata().take(4).map(|it| (it, contents(it))).collect());
        crate::mutations::fuzz(&good, LOG_HEADER_BYTES + 20, |mut record| {
            let crc = crc32c::crc32c(&record[COUNT..]);
            record[CRC..][..4].copy_from_slice(&crc.to_le_bytes());
            let Some(changes) = decode(&record, &layout) else { return false };
            assert!(changes.keys().all(|page| *page == 0 || layout.metadata().contains(page)));
            true
        });
    }
}
