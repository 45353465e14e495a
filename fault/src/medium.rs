//! A file behind a volatile write cache.
//!
//! The file holds what is durable. The cache is this process's memory, so `kill -9` loses all of
//! it; a power cut leaves each cached sector as any version written since the last flush.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use fastrand::Rng;

/// Like a drive, the cache writes itself back when it is full.
const CACHE_BYTES: usize = 64 << 20;

pub struct Medium {
    file: File,
    sector_size: usize,
    /// By byte offset, every version of a sector since the last flush, oldest first.
    cache: BTreeMap<u64, Vec<Box<[u8]>>>,
    cached_bytes: usize,
}

/// What a power cut did to the cached sectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct CutReport {
    /// Left as last written.
    pub kept_sectors: u64,
    /// Left as some earlier version.
    pub lost_sectors: u64,
}

impl Medium {
    pub fn new(file: File, sector_size: usize) -> Self {
        Self { file, sector_size, cache: BTreeMap::new(), cached_bytes: 0 }
    }

    pub fn cached_sectors(&self) -> usize {
        self.cache.len()
    }

    pub fn read(&self, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(data, offset)?;
        for (at, versions) in self.cache.range(offset..offset + data.len() as u64) {
            let newest = &versions[versions.len() - 1];
            data[(at - offset) as usize..][..self.sector_size].copy_from_slice(newest);
        }
        Ok(())
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let offsets = (offset..).step_by(self.sector_size);
        for (at, sector) in offsets.zip(data.chunks_exact(self.sector_size)) {
            self.cache.entry(at).or_default().push(sector.into());
        }
        self.cached_bytes += data.len();
        if self.cached_bytes > CACHE_BYTES { self.flush() } else { Ok(()) }
    }

    /// Replaces sectors in the file and the cache alike, as rot would.
    pub fn overwrite(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let damaged = offset..offset + data.len() as u64;
        self.cache.retain(|at, _| !damaged.contains(at));
        self.file.write_all_at(data, offset)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.empty_cache(|_, versions| versions).map(drop)
    }

    pub fn cut_power(&mut self, rng: &mut Rng) -> io::Result<CutReport> {
        // Deciding each sector on its own would almost never leave a large write whole or absent.
        // So sectors are decided in groups, whose size varies from cut to cut.
        let sector = self.sector_size as u64;
        let granularity = [sector, sector, 4096, 65536, u64::MAX][rng.usize(..5)];
        let (mut unit, mut share) = (None, 0.0);
        self.empty_cache(|at, versions| {
            if unit.replace(at / granularity) != Some(at / granularity) {
                share = rng.f64();
            }
            (share * (versions + 1) as f64) as usize
        })
    }

    /// Given a sector's offset and its number of cached versions, `versions_written` says how many
    /// of them reach the file.
    fn empty_cache(
        &mut self,
        mut versions_written: impl FnMut(u64, usize) -> usize,
    ) -> io::Result<CutReport> {
        let mut report = CutReport::default();
        let (mut start, mut run) = (0, Vec::new());
        self.cached_bytes = 0;
        for (at, versions) in std::mem::take(&mut self.cache) {
            let count = versions_written(at, versions.len());
            if count == versions.len() {
                report.kept_sectors += 1;
            } else {
                report.lost_sectors += 1;
            }
            let Some(version) = versions[..count].last() else { continue };
            if at != start + run.len() as u64 {
                self.file.write_all_at(&run, start)?;
                run.clear();
                start = at;
            }
            run.extend_from_slice(version);
        }
        self.file.write_all_at(&run, start)?;
        Ok(report)
    }
}
