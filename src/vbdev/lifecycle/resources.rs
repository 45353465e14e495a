//! What an array is given of the process's cores and memory, when its settings do not say.

use csraid_engine::{BLOCK_SIZE, Options};

use super::memory_limit;
use super::registry::Registry;
use super::settings::AUTOMATIC_CACHE;

const MAX_LANES: usize = 16;
/// All arrays' checksums together get one part in this many of the process's memory.
const MEMORY_SHARE: u64 = 4;
/// What an array gets even if earlier ones have taken the whole share.
const LEAST_CACHE_BYTES: u64 = 64 << 20;

/// One lane for each reactor.
pub fn default_lanes() -> u32 {
    spdk::thread::cores().len().min(MAX_LANES) as u32
}

/// `options` for an engine that is about to start, with a number in place of [`AUTOMATIC_CACHE`].
/// The array keeps `options` themselves, so that no saved configuration has that number.
pub fn resolve(registry: &Registry, options: &Options) -> Options {
    if options.checksum_cache_blocks != AUTOMATIC_CACHE {
        return options.clone();
    }
    let engines = registry.arrays().into_iter().filter_map(|array| array.engine());
    let taken = engines.filter_map(|engine| engine.status().checksum_memory);
    let bytes = cache_bytes(memory_limit::of_this_process(), taken.map(|it| it.limit_bytes).sum());
    Options { checksum_cache_blocks: (bytes as usize / BLOCK_SIZE).max(1), ..options.clone() }
}

/// The bound for one more array, when the others may use `taken` bytes.
fn cache_bytes(process_limit: Option<u64>, taken: u64) -> u64 {
    let share = process_limit.map_or(LEAST_CACHE_BYTES, |limit| limit / MEMORY_SHARE);
    share.saturating_sub(taken).max(LEAST_CACHE_BYTES.min(share))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_share_a_quarter_of_the_memory() {
        let mib = |limit: u64, taken: u64| cache_bytes(Some(limit << 20), taken << 20) >> 20;
        assert_eq!([0, 1000, 4090, 9000].map(|taken| mib(16384, taken)), [4096, 3096, 64, 64]);
        assert_eq!([0, 32].map(|taken| mib(128, taken)), [32, 32]);
        assert_eq!(cache_bytes(None, 1 << 30), LEAST_CACHE_BYTES);
    }
}
