//! The contents of one block. Contents never change once shared, so that a copy of a disk or of
//! the oracle costs a few reference counts.

use std::cell::OnceCell;
use std::rc::Rc;

use csraid_engine::{BLOCK_SIZE, Block, Checksum};
use fastrand::Rng;

use crate::check::arithmetic::{block_checksum, crc32c, data_checksum};

/// The smallest unit that a power cut leaves whole.
pub const SECTOR: usize = 512;

pub type Shared = Rc<Content>;

pub struct Content {
    pub bytes: Block,
    /// By the function that was first asked for.
    checksum: OnceCell<(Checksum, Vec<u32>)>,
}

thread_local! {
    static ZEROS: Shared = Content::copy(&[0; BLOCK_SIZE]);
    /// What used drives hold. A prime count, so that rows do not line up with it.
    static JUNK: [Shared; 7] = std::array::from_fn(|i| Content::noise(&mut Rng::with_seed(i as u64)));
}

impl Content {
    pub fn copy(bytes: &Block) -> Shared {
        let mut shared = Rc::<Self>::new_uninit();
        let place = Rc::get_mut(&mut shared).expect("just made").as_mut_ptr();
        // SAFETY: both fields of the new allocation are written before it is taken as whole.
        // Building it in place saves a second copy of every block that the engine writes.
        unsafe {
            (&raw mut (*place).bytes).copy_from_nonoverlapping(bytes, 1);
            (&raw mut (*place).checksum).write(OnceCell::new());
            shared.assume_init()
        }
    }

    pub fn zeros() -> Shared {
        ZEROS.with(Rc::clone)
    }

    pub fn junk(which: u64) -> Shared {
        JUNK.with(|junk| junk[(which % junk.len() as u64) as usize].clone())
    }

    pub fn noise(rng: &mut Rng) -> Shared {
        let mut bytes = [0; BLOCK_SIZE];
        rng.fill(&mut bytes);
        Self::copy(&bytes)
    }

    /// Noise that ends in its own CRC32C. All such blocks have one plain CRC32C.
    pub fn self_checking(rng: &mut Rng) -> Shared {
        Self::noise(rng).edited(|bytes| {
            let (body, tail) = bytes.split_at_mut(BLOCK_SIZE - 4);
            tail.copy_from_slice(&crc32c(0, body).to_le_bytes());
        })
    }

    /// What a host might write over `previous`: mostly noise, often something awkward.
    pub fn host_data(rng: &mut Rng, previous: &Shared) -> Shared {
        match rng.u32(..16) {
            0 => Self::zeros(),
            1 => Self::copy(&[0xa5; BLOCK_SIZE]),
            2 => previous.clone(),
            3 => previous.with_bit_flipped(rng),
            4..8 => Self::self_checking(rng),
            _ => Self::noise(rng),
        }
    }

    pub fn edited(&self, edit: impl FnOnce(&mut Block)) -> Shared {
        let mut copy = Self::copy(&self.bytes);
        edit(&mut Rc::get_mut(&mut copy).expect("just made").bytes);
        copy
    }

    pub fn with_bit_flipped(&self, rng: &mut Rng) -> Shared {
        self.edited(|bytes| bytes[rng.usize(..BLOCK_SIZE)] ^= 1 << rng.u32(..8))
    }

    /// The data checksum, by the checker's own arithmetic.
    pub fn checksum(&self) -> u32 {
        data_checksum(&self.bytes)
    }

    /// The same by any function.
    pub fn checksum_by(&self, function: Checksum) -> Vec<u32> {
        let compute = || block_checksum(function, &self.bytes);
        let (known, words) = self.checksum.get_or_init(|| (function, compute()));
        if *known == function { words.clone() } else { compute() }
    }
}
