//! The SIMD kernels against ISA-L's, taking turns on the same blocks.

use csraid_engine::parity::{Code, Term};
use csraid_engine::{BLOCK_SIZE, Block, simd};
use serde_json::{Value, json};
use std::ffi::{CStr, CString, c_int, c_void};
use std::hint::black_box;
use std::time::{Duration, Instant};

const TURN: Duration = Duration::from_millis(40);
const DATA: usize = 4;
/// Blocks that stay in a core's cache, and blocks that fit in no cache.
const CACHED_BLOCKS: usize = 64;
const UNCACHED_BLOCKS: usize = (512 << 20) / BLOCK_SIZE;

type Crc = unsafe extern "C" fn(*const u8, c_int, u32) -> u32;
type Generate = unsafe extern "C" fn(c_int, c_int, *const *const u8) -> c_int;

#[derive(Clone)]
#[repr(align(4096))]
struct Aligned(Block);

type Row = [Aligned; DATA];

struct Isal {
    crc: Crc,
    xor: Generate,
    pq: Generate,
}

impl Isal {
    fn load(path: &str) -> Result<Self, String> {
        let name = CString::new(path).map_err(|error| error.to_string())?;
        // SAFETY: the name is a C string, and loading ISA-L has no side effects.
        let library = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW) };
        if library.is_null() {
            return Err(format!("cannot load {path}: the peer of these rows is SPDK's ISA-L"));
        }
        let find = |symbol: &CStr| {
            // SAFETY: the library stays open.
            let found = unsafe { libc::dlsym(library, symbol.as_ptr()) };
            if found.is_null() { Err(format!("{path} has no {symbol:?}")) } else { Ok(found) }
        };
        // SAFETY: these are the functions' types in ISA-L's crc.h and raid.h.
        unsafe {
            Ok(Self {
                crc: std::mem::transmute::<*mut c_void, Crc>(find(c"crc32_iscsi")?),
                xor: std::mem::transmute::<*mut c_void, Generate>(find(c"xor_gen")?),
                pq: std::mem::transmute::<*mut c_void, Generate>(find(c"pq_gen")?),
            })
        }
    }

    fn checksum(&self, block: &Block) {
        // SAFETY: the length is the block's.
        black_box(unsafe { (self.crc)(block.as_ptr(), BLOCK_SIZE as c_int, !0) });
    }

    /// What `Code::combine` does, by separate calls: the parity, then every block's checksum.
    fn combine(&self, row: &Row, out: &mut [Aligned]) {
        let mut blocks = [std::ptr::null(); DATA + 2];
        let pointers = row.iter().map(|block| block.0.as_ptr());
        let pointers =
            pointers.chain(out.iter_mut().map(|block| block.0.as_mut_ptr().cast_const()));
        blocks.iter_mut().zip(pointers).for_each(|(place, pointer)| *place = pointer);
        let generate = if out.len() == 1 { self.xor } else { self.pq };
        let count = (DATA + out.len()) as c_int;
        // SAFETY: `count` aligned blocks, of which the outputs come last and are ours to write.
        assert_eq!(unsafe { generate(count, BLOCK_SIZE as c_int, blocks.as_ptr()) }, 0);
        row.iter().chain(&*out).for_each(|block| self.checksum(&block.0));
    }
}

fn combine(code: Code, row: &Row, out: &mut [&mut Block]) {
    let terms: [Term; DATA] = std::array::from_fn(|column| Term { column, block: &row[column].0 });
    let (mut term_sums, mut out_sums) = ([0; DATA], [0; 2]);
    let parities = out.len();
    code.combine(&terms, out, &mut term_sums, &mut out_sums[..parities]);
    black_box((term_sums, out_sums));
}

/// Bytes of data a second.
fn rate(rows: &[Row], mut work: impl FnMut(&Row)) -> f64 {
    let (start, mut bytes) = (Instant::now(), 0);
    while start.elapsed() < TURN {
        for _ in 0..(1024 / rows.len()).max(1) {
            rows.iter().for_each(|row| work(black_box(row)));
            bytes += size_of_val(rows);
        }
    }
    bytes as f64 / start.elapsed().as_secs_f64()
}

/// For each kernel, a list of rounds: our rate and ISA-L's.
pub fn against_isal(path: &str, rounds: usize) -> Result<Value, String> {
    let isal = Isal::load(path)?;
    let mut random = fastrand::Rng::with_seed(1);
    let row: Row = std::array::from_fn(|_| Aligned(std::array::from_fn(|_| random.u8(..))));
    let mut out = [row[0].clone(), row[0].clone()];
    let all = vec![row; UNCACHED_BLOCKS / DATA];
    let mut figures = json!({ "simd": simd::name() });
    for (place, rows) in [("cached", &all[..CACHED_BLOCKS / DATA]), ("uncached", &all[..])] {
        let mut turns = [const { Vec::new() }; 3];
        for _ in 0..rounds {
            turns[0].push([
                rate(rows, |row| row.iter().for_each(|b| _ = black_box(simd::checksum(&b.0)))),
                rate(rows, |row| row.iter().for_each(|b| isal.checksum(&b.0))),
            ]);
            turns[1].push([
                rate(rows, |row| combine(Code::Xor { data: DATA }, row, &mut [&mut out[0].0])),
                rate(rows, |row| isal.combine(row, &mut out[..1])),
            ]);
            turns[2].push([
                rate(rows, |row| {
                    combine(Code::Pq { data: DATA }, row, &mut out.each_mut().map(|b| &mut b.0));
                }),
                rate(rows, |row| isal.combine(row, &mut out)),
            ]);
        }
        for (kernel, turns) in ["checksum", "xor", "pq"].into_iter().zip(turns) {
            figures[format!("{kernel}-{place}")] = json!(turns);
        }
    }
    Ok(figures)
}
