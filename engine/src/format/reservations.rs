//! The block that holds hosts' reservations. Each member has two copies of each of two sides.

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::layout::Layout;
use super::{Kind, Seal};
use crate::units::MemberBlock;
use crate::{Block, Registrant, Reservations};

const FIRST_BLOCK: u64 = 8;
const NO_HOLDER: u8 = u8::MAX;

/// Only arrays that are packed for tests have none.
pub fn has_room(layout: &Layout) -> bool {
    layout.head_blocks() as u64 > places(true)[1].0
}

pub fn places(side: bool) -> [MemberBlock; 2] {
    [0, 1].map(|copy| MemberBlock(FIRST_BLOCK + 2 * u64::from(side) + copy))
}

/// Orders the blocks of one array: the greater is the newer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version {
    /// That of the start that wrote it.
    pub generation: u64,
    /// Counts that start's writes.
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stored {
    pub version: Version,
    pub reservations: Reservations,
}

fn seal(array: Uuid, at: MemberBlock) -> Seal {
    Seal { array, kind: Kind::Reservations, position: at.0 }
}

impl Stored {
    /// The reservations must be valid.
    pub fn encode(&self, array: Uuid, at: MemberBlock, block: &mut Block) {
        let Reservations { kind, holder, registrants } = &self.reservations;
        let holder = registrants.iter().position(|it| Some(it.host) == *holder);
        seal(array, at).write(block, |out| {
            out.put_u64_le(self.version.generation);
            out.put_u64_le(self.version.number);
            out.put_slice(&[
                *kind,
                holder.map_or(NO_HOLDER, |it| it as u8),
                registrants.len() as u8,
            ]);
            out.put_bytes(0, 5);
            for registrant in registrants {
                out.put_slice(registrant.host.as_bytes());
                out.put_u64_le(registrant.key);
            }
        });
    }

    pub fn decode(array: Uuid, at: MemberBlock, block: &Block) -> Option<Self> {
        let mut body = seal(array, at).open(block)?;
        let version = Version { generation: body.get_u64_le(), number: body.get_u64_le() };
        let [kind, holder, count, ..] = body.get_u64_le().to_le_bytes();
        let registrant = |_| {
            let host = Uuid::from_u128(body.try_get_u128().ok()?);
            Some(Registrant { host, key: body.try_get_u64_le().ok()? })
        };
        let registrants: Vec<_> = (0..count).map(registrant).collect::<Option<_>>()?;
        let holder = match holder {
            NO_HOLDER => None,
            index => Some(registrants.get(usize::from(index))?.host),
        };
        let reservations = Reservations { kind, holder, registrants };
        reservations.is_valid().then_some(Self { version, reservations })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BLOCK_SIZE, MAX_REGISTRANTS};

    const ARRAY: Uuid = Uuid::from_u128(7);
    const AT: MemberBlock = MemberBlock(FIRST_BLOCK);

    fn fullest() -> (Stored, Block) {
        let registrant = |n| Registrant { host: Uuid::from_u128(n as u128), key: !(n as u64) };
        let registrants = (0..MAX_REGISTRANTS).map(registrant).collect();
        let reservations = Reservations { kind: 3, holder: Some(Uuid::nil()), registrants };
        let stored = Stored { version: Version { generation: 5, number: 9 }, reservations };
        let mut block = [0xff; BLOCK_SIZE];
        stored.encode(ARRAY, AT, &mut block);
        (stored, block)
    }

    #[test]
    fn a_block_reads_back_only_in_its_own_place_and_array() {
        let (stored, block) = fullest();
        assert_eq!(Stored::decode(ARRAY, AT, &block), Some(stored));
        assert_eq!(Stored::decode(ARRAY, AT.plus(1), &block), None);
        assert_eq!(Stored::decode(Uuid::nil(), AT, &block), None);
    }

    #[test]
    fn a_forged_type_holder_or_count_is_refused_unless_it_is_possible() {
        let (_, block) = fullest();
        for (offset, possible) in [(24, 4), (25, MAX_REGISTRANTS), (26, MAX_REGISTRANTS)] {
            let is_taken = |&value: &u8| {
                let (mut body, mut forged) = (block, block);
                body[offset] = value;
                seal(ARRAY, AT).write(&mut forged, |out| out.put_slice(&body[8..]));
                Stored::decode(ARRAY, AT, &forged).is_some()
            };
            assert_eq!((0..=u8::MAX).filter(is_taken).count(), possible, "at {offset}");
        }
    }

    #[test]
    fn whatever_forged_block_is_taken_can_be_written_again() {
        crate::mutations::fuzz(&fullest().1, 80, |bytes| {
            let mut block = [0; BLOCK_SIZE];
            seal(ARRAY, AT).write(&mut block, |out| out.put_slice(&bytes[8..]));
            let Some(stored) = Stored::decode(ARRAY, AT, &block) else { return false };
            stored.encode(ARRAY, AT, &mut block);
            assert_eq!(Stored::decode(ARRAY, AT, &block), Some(stored));
            true
        });
    }
}
