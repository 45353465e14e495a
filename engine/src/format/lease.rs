//! The two blocks of a member that say which head holds it: the *claim* and the *beat*.
//!
//! A record lies within its block's first sector, and the rest is zeros, so a cut cannot tear one.
//! Its seal has no array's UUID, so that heads which create different arrays see each other.

use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Kind, Seal, assert_offsets, layout_of};
use crate::units::MemberBlock;
use crate::{Block, Head};

pub const CLAIM: MemberBlock = MemberBlock(2);
pub const BEAT: MemberBlock = MemberBlock(3);

const HOST_BYTES: usize = 64;
/// Bits of `flags`.
const RELEASED: u8 = 1;
const RESERVED: u8 = 2;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawLease {
    array: [u8; 16],
    tenure: U64,
    count: U64,
    term: U64,
    after: [U64; 2],
    head: U64,
    boot: [u8; 16],
    namespace: U64,
    started: U64,
    pid: U32,
    flags: u8,
    locks: u8,
    host_bytes: u8,
    host: [u8; HOST_BYTES],
}

assert_offsets!(RawLease {
    array: 8, tenure: 24, count: 32, term: 40, after: 48, head: 64, boot: 72, namespace: 88,
    started: 96, pid: 104, flags: 108, locks: 109, host_bytes: 110, host: 111,
} ends at 175);

/// Tells one record from every other: its tenure and its count. A blank block has zeros.
pub type Serial = [u64; 2];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub array: Uuid,
    /// Random, for each start.
    pub tenure: u64,
    /// Rises with each record of the tenure.
    pub count: u64,
    /// One more than any that the start found.
    pub term: u64,
    /// In a claim: the beat that its head waited out. All ones if it did not wait.
    pub after: Serial,
    /// The head has stopped, and has no command out.
    pub released: bool,
    /// It has the member's NVMe reservation.
    pub reserved: bool,
    /// As in [`Guard`](crate::Guard). A head that has any does not renew its beat.
    pub locks: u8,
    pub head: Head,
}

/// What one of the two blocks was found to hold.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Found {
    #[default]
    Unreadable,
    /// Nothing, or a record that is damaged.
    Blank,
    Lease(Box<Lease>),
}

/// Both of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sighting {
    pub claim: Found,
    pub beat: Found,
}

fn seal(at: MemberBlock) -> Seal {
    Seal { array: Uuid::nil(), kind: Kind::Lease, position: at.0 }
}

impl Lease {
    pub fn encode(&self, at: MemberBlock, block: &mut Block) {
        let name = &self.head.host.as_bytes()[..self.head.host.floor_char_boundary(HOST_BYTES)];
        let mut host = [0; HOST_BYTES];
        host[..name.len()].copy_from_slice(name);
        let raw = RawLease {
            array: self.array.into_bytes(),
            tenure: self.tenure.into(),
            count: self.count.into(),
            term: self.term.into(),
            after: self.after.map(U64::new),
            head: self.head.id.into(),
            boot: self.head.boot.to_be_bytes(),
            namespace: self.head.namespace.into(),
            started: self.head.started.into(),
            pid: self.head.pid.into(),
            flags: (u8::from(self.released) * RELEASED) | (u8::from(self.reserved) * RESERVED),
            locks: self.locks,
            host_bytes: name.len() as u8,
            host,
        };
        seal(at).write_layout(block, &raw);
    }
}

impl Found {
    pub fn decode(at: MemberBlock, block: &Block) -> Self {
        let raw: &RawLease = layout_of(block);
        let Some(host) = seal(at).open(block).and(raw.host.get(..raw.host_bytes.into())) else {
            return Self::Blank;
        };
        Self::Lease(Box::new(Lease {
            array: Uuid::from_bytes(raw.array),
            tenure: raw.tenure.get(),
            count: raw.count.get(),
            term: raw.term.get(),
            after: raw.after.map(U64::get),
            released: raw.flags & RELEASED != 0,
            reserved: raw.flags & RESERVED != 0,
            locks: raw.locks,
            head: Head {
                id: raw.head.get(),
                host: String::from_utf8_lossy(host).into_owned(),
                boot: u128::from_be_bytes(raw.boot),
                namespace: raw.namespace.get(),
                pid: raw.pid.get(),
                started: raw.started.get(),
            },
        }))
    }

    pub fn lease(&self) -> Option<&Lease> {
        match self {
            Self::Lease(lease) => Some(lease),
            Self::Unreadable | Self::Blank => None,
        }
    }

    pub fn serial(&self) -> Serial {
        self.lease().map_or([0; 2], |lease| [lease.tenure, lease.count])
    }

    pub fn is_of(&self, tenure: u64) -> bool {
        self.lease().is_some_and(|lease| lease.tenure == tenure)
    }
}

impl Sighting {
    /// From the first bytes of a device.
    pub fn in_head(bytes: Option<&[u8]>) -> Self {
        let found = |at: MemberBlock| {
            let block = bytes.and_then(|bytes| bytes.as_chunks().0.get(at.0 as usize));
            block.map_or(Found::Unreadable, |block| Found::decode(at, block))
        };
        Self { claim: found(CLAIM), beat: found(BEAT) }
    }

    /// The beat's record, then the claim's.
    pub fn leases(&self) -> impl Iterator<Item = &Lease> {
        [&self.beat, &self.claim].into_iter().filter_map(Found::lease)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::lease;

    #[test]
    fn a_record_fits_one_sector_and_is_valid_only_whole_and_in_its_own_block() {
        let (mut lease, mut block) = (lease(7, 9), [0xff; 4096]);
        (lease.after, lease.released, lease.locks) = ([3, 4], true, 2);
        lease.encode(BEAT, &mut block);
        assert_eq!(Found::decode(BEAT, &block).lease(), Some(&lease));
        assert_eq!(block[512..], [0; 3584]);
        assert_eq!(Found::decode(CLAIM, &block), Found::Blank);
        block[110] = 200;
        assert_eq!(Found::decode(BEAT, &block), Found::Blank);
    }

    #[test]
    fn a_long_host_name_is_cut_between_characters() {
        let (mut lease, mut block) = (lease(7, 9), [0; 4096]);
        lease.head.host = format!("x{}", "é".repeat(40));
        lease.encode(CLAIM, &mut block);
        let found = Found::decode(CLAIM, &block);
        assert_eq!(found.lease().unwrap().head.host, format!("x{}", "é".repeat(31)));
    }

    #[test]
    fn no_forged_record_panics() {
        let mut good = [0; 4096];
        lease(7, 9).encode(BEAT, &mut good);
        crate::mutations::fuzz(&good, 175, |bytes| {
            let mut block = good;
            seal(BEAT).write(&mut block, |out| bytes::BufMut::put_slice(out, &bytes[8..]));
            let found = Found::decode(BEAT, &block);
            found.lease().inspect(|it| it.encode(BEAT, &mut block)).is_some()
        });
    }
}
