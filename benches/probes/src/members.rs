//! Members of any size in little memory: only the cache lines that are not zeros are kept.

use csraid_engine::{BLOCK_SIZE, Block, Command, Op};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

type Line = [u8; BLOCK_SIZE / 64];

/// A bit for each line that is kept, and those lines.
struct Packed(u64, Box<[Line]>);

impl Packed {
    fn new(block: &Block) -> Self {
        let (mut kept, mut lines) = (0, Vec::new());
        for (index, line) in block.as_chunks().0.iter().enumerate() {
            if *line != [0; size_of::<Line>()] {
                kept |= 1 << index;
                lines.push(*line);
            }
        }
        Self(kept, lines.into())
    }

    /// `block` is zeros beforehand.
    fn unpack(&self, block: &mut Block) {
        let places = block.as_chunks_mut().0.iter_mut().enumerate();
        let places = places.filter(|(index, _)| self.0 >> index & 1 == 1);
        places.zip(&self.1).for_each(|((_, place), line)| *place = *line);
    }
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub reads: u64,
    pub bytes_written: u64,
}

#[derive(Default)]
pub struct Members {
    blocks: HashMap<(u8, u64), Packed>,
    pub traffic: Traffic,
}

impl Members {
    /// Writes each member into its file, which is empty.
    pub fn save(&self, files: &[File]) -> io::Result<()> {
        let mut blocks: Vec<_> = self.blocks.iter().collect();
        blocks.sort_by_key(|(key, _)| **key);
        for (&(device, offset), packed) in blocks {
            let mut block = [0; BLOCK_SIZE];
            packed.unpack(&mut block);
            files[usize::from(device)].write_all_at(&block, offset)?;
        }
        files.iter().try_for_each(File::sync_all)
    }

    /// Carries out a command whose vectors are whole blocks.
    pub fn execute(&mut self, command: &Command<'_>) {
        self.traffic.reads += u64::from(command.op == Op::Read);
        let mut key = (command.device.0, command.offset);
        for vector in command.vectors {
            assert!(vector.len.is_multiple_of(BLOCK_SIZE));
            for index in 0..vector.len / BLOCK_SIZE {
                // SAFETY: the block is within the vector, whose memory is ours until completion.
                let block = unsafe { &mut *vector.base.cast::<Block>().add(index) };
                if command.op == Op::Write {
                    self.traffic.bytes_written += BLOCK_SIZE as u64;
                    self.blocks.insert(key, Packed::new(block));
                } else {
                    block.fill(0);
                    self.blocks.get(&key).inspect(|packed| packed.unpack(block));
                }
                key.1 += BLOCK_SIZE as u64;
            }
        }
    }
}
