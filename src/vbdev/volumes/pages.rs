//! The blobstore's metadata on the array, changed in transactions.
//!
//! SPDK's blobstore changes its pages in place and in steps, and drops some errors of those writes.
//! Here its writes only gather in memory. A commit writes them all to the log, and then they go to
//! their places.
//!
//! Invariants:
//! - A page in place changes only while the log holds its new contents. So after a cut, the pages in
//!   place and the log, if it is whole, are the state after some commit.
//! - The log is overwritten only once its last record is in place.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use spdk::blob::{self, PAGE};
use spdk::relay::{Done, Fault, Relay};
use spdk::task;

use super::layout::{LOG, Layout, MASK_HEADER_BYTES, PAGE_BYTES, SUPERBLOCK};
use super::log::{self, Changes};

/// The blobstore reads a page at a time. This many are read ahead, or moved by one command.
const CHUNK: u64 = 256;
/// Pages that are kept from reading ahead, at most.
const CACHED_PAGES: usize = 1 << 16;
const WRITES_AT_ONCE: usize = 32;

/// `None` is a page of zeros.
type Contents = Option<Box<[u8]>>;

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(PAGE).all(|page| *page == [0; PAGE][..page.len()])
}

fn contents(page: &[u8]) -> Contents {
    (!is_zero(page)).then(|| page.into())
}

pub struct Pages {
    relay: Relay,
    pub layout: Layout,
    /// Written by the blobstore since the last commit.
    open: RefCell<Changes>,
    /// In the log, and perhaps not in place.
    logged: RefCell<Changes>,
    /// The blobstore reads it to unload, which must work with the array down.
    superblock: RefCell<Contents>,
    /// Chunks of the metadata as they are in place, by their first page, until the next commit.
    cache: RefCell<HashMap<u64, Vec<Contents>>>,
    cached_pages: Cell<usize>,
    /// Only SPDK's own module writes the masks, and it does not keep the second copies.
    are_copies_current: bool,
    used: RefCell<Vec<bool>>,
    free: Cell<u64>,
    /// Why a read failed, which the blobstore does not pass on.
    pub fault: Cell<Option<Fault>>,
}

/// `None` if the array has lost the block.
async fn read_pages(
    relay: &Relay,
    first: u64,
    count: u64,
) -> Result<Option<spdk::dma::Buffer>, Fault> {
    match relay.read(first * PAGE_BYTES, (count * PAGE_BYTES) as usize).await {
        Err(Fault::MEDIA) => Ok(None),
        read => read.map(Some),
    }
}

/// A cut in the middle of writing the log may leave it torn, or with a lost block.
async fn read_log(relay: &Relay, layout: &Layout) -> Result<Option<Changes>, Fault> {
    let first = read_pages(relay, LOG, 1).await?;
    let Some(length) = first.and_then(|it| log::length(&it, layout)) else { return Ok(None) };
    let mut record = Vec::new();
    for at in (0..length).step_by(CHUNK as usize) {
        let Some(part) = read_pages(relay, LOG + at, CHUNK.min(length - at)).await? else {
            return Ok(None);
        };
        record.extend_from_slice(&part);
    }
    Ok(log::decode(&record, layout))
}

impl Pages {
    /// It writes nothing.
    pub async fn open(relay: Relay, layout: Layout) -> Result<Self, Fault> {
        let logged = read_log(&relay, &layout).await?.unwrap_or_default();
        let mask = read_pages(&relay, layout.page_mask_start(), 1).await?;
        let this = Self {
            relay,
            layout,
            open: RefCell::default(),
            logged: logged.into(),
            superblock: RefCell::default(),
            cache: RefCell::default(),
            cached_pages: Cell::default(),
            are_copies_current: mask.is_some_and(|it| is_zero(&it)),
            used: vec![false; layout.metadata_pages as usize].into(),
            free: layout.metadata_pages.into(),
            fault: Cell::default(),
        };
        let superblock = match this.changed(SUPERBLOCK) {
            Some(logged) => logged,
            None => this.read_one(SUPERBLOCK).await?,
        };
        this.superblock.replace(superblock);
        Ok(this)
    }

    pub fn superblock(&self) -> Contents {
        self.superblock.borrow().clone()
    }

    /// Metadata pages that no blob has.
    pub fn free(&self) -> u64 {
        self.free.get()
    }

    /// The others, counted from the first metadata page.
    pub fn in_use(&self) -> Vec<u64> {
        (0..).zip(self.used.borrow().iter()).filter(|it| *it.1).map(|it| it.0).collect()
    }

    fn changed(&self, page: u64) -> Option<Contents> {
        self.open.borrow().get(&page).or(self.logged.borrow().get(&page)).cloned()
    }

    /// From its place, or from its copy if that is lost. The next commit then mends it.
    async fn read_one(&self, page: u64) -> Result<Contents, Fault> {
        if let Some(read) = read_pages(&self.relay, page, 1).await? {
            return Ok(contents(&read));
        }
        if let Some(newer) = self.changed(page) {
            return Ok(newer);
        }
        let copy =
            self.layout.copy_of(page).filter(|_| self.are_copies_current).ok_or(Fault::MEDIA)?;
        let found = contents(&self.relay.read(copy * PAGE_BYTES, PAGE).await?);
        self.open.borrow_mut().insert(page, found.clone());
        Ok(found)
    }

    async fn read_chunk(&self, first: u64) -> Result<Vec<Contents>, Fault> {
        let count = CHUNK.min(self.layout.metadata().end - first);
        if let Some(read) = read_pages(&self.relay, first, count).await? {
            return Ok(read.chunks(PAGE).map(contents).collect());
        }
        task::all((first..first + count).map(|page| self.read_one(page)))
            .await
            .into_iter()
            .collect()
    }

    async fn get(&self, page: u64) -> Result<Contents, Fault> {
        let metadata = self.layout.metadata();
        match self.changed(page) {
            Some(contents) => return Ok(contents),
            None if page == SUPERBLOCK => return Ok(self.superblock()),
            None if !metadata.contains(&page) => return Err(Fault::INVALID),
            None => {}
        }
        let within = (page - metadata.start) % CHUNK;
        if !self.cache.borrow().contains_key(&(page - within)) {
            let chunk = self.read_chunk(page - within).await?;
            if self.cached_pages.get() > CACHED_PAGES {
                self.drop_cache();
            }
            self.cached_pages.update(|pages| pages + chunk.iter().flatten().count());
            self.cache.borrow_mut().insert(page - within, chunk);
        }
        Ok(self.cache.borrow()[&(page - within)][within as usize].clone())
    }

    fn drop_cache(&self) {
        self.cache.take();
        self.cached_pages.take();
    }

    fn set_used(&self, index: usize, is_used: bool) {
        let was_used = std::mem::replace(&mut self.used.borrow_mut()[index], is_used);
        self.free.update(|free| free + u64::from(was_used) - u64::from(is_used));
    }

    /// Makes all that the blobstore has written durable, as one. After a failure it may be or not.
    pub async fn commit(&self) -> Done {
        self.drop_cache();
        if self.open.borrow().is_empty() {
            return Ok(());
        }
        self.settle().await?;
        let record = log::encode(&self.open.borrow());
        for (index, part) in (0..).zip(record.chunks(CHUNK as usize * PAGE)) {
            self.relay.write((LOG + index * CHUNK) * PAGE_BYTES, part).await?;
        }
        self.logged.replace(self.open.take());
        Ok(())
    }

    /// Writes the logged pages in place, and empties the log.
    pub async fn settle(&self) -> Done {
        let pages: Vec<u64> = self.logged.borrow().keys().copied().collect();
        if pages.is_empty() {
            return Ok(());
        }
        let put = async |(page, place): (u64, u64)| {
            let data = self.logged.borrow()[&page].clone();
            match data {
                Some(data) => self.relay.write(place * PAGE_BYTES, &data).await,
                None => self.relay.unmap(place * PAGE_BYTES, PAGE_BYTES).await,
            }
        };
        for some in pages.chunks(WRITES_AT_ONCE) {
            let copies = some.iter().filter_map(|&page| Some((page, self.layout.copy_of(page)?)));
            let places = some.iter().map(|&page| (page, page)).chain(copies);
            task::all(places.map(&put)).await.into_iter().collect::<Done>()?;
        }
        // Or a later start would write it over whatever SPDK's own module had changed meanwhile.
        self.relay.unmap(LOG * PAGE_BYTES, PAGE_BYTES).await?;
        self.logged.take();
        self.drop_cache();
        Ok(())
    }
}

impl blob::Pages for Pages {
    async fn read(&self, page: u64, into: &mut [u8]) -> bool {
        match self.get(page).await {
            Ok(Some(data)) => into.copy_from_slice(&data),
            Ok(None) => into.fill(0),
            Err(fault) => {
                self.fault.set(Some(fault));
                return false;
            }
        }
        true
    }

    /// The masks are not kept: each load works them out, and then writes them.
    fn write(&self, page: u64, data: &[u8]) {
        let metadata = self.layout.metadata();
        if page == self.layout.page_mask_start() {
            let bits = &data[MASK_HEADER_BYTES..];
            (0..metadata.count())
                .for_each(|it| self.set_used(it, bits[it / 8] >> (it % 8) & 1 == 1));
        } else if self.layout.copy_of(page).is_some() {
            let data = contents(data);
            match page {
                SUPERBLOCK => _ = self.superblock.replace(data.clone()),
                _ => self.set_used((page - metadata.start) as usize, data.is_some()),
            }
            self.open.borrow_mut().insert(page, data);
        }
    }
}
