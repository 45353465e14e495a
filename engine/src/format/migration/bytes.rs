//! A migration as it lies in a superblock, in place of the last member records.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Former, Migration, Origin, PLACES, Position, SAMPLES, Volume};
use crate::Checksum;
use crate::format::geometry::{Family, Geometry};
use crate::format::superblock::{RawShape, Text};

const RESHAPE: u8 = 1;
const IMPORT: u8 = 2;
const NAME_BYTES: usize = 105;

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct RawMigration {
    kind: u8,
    paused: u8,
    blocks: U64,
    moved: U64,
    /// One of the two below.
    rest: [u8; size_of::<RawImport>()],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawReshape {
    claimed: U64,
    released: U64,
    member_blocks: U64,
    family: u8,
    checksum_type: u8,
    slots: u8,
    backward: u8,
    chunk_shift: u8,
    front_places: u8,
    back_places: u8,
    lanes: u8,
    width: U32,
    strip_blocks: U32,
    shards: U32,
    shape: RawShape,
    ring_blocks: U32,
    transaction_rows: U32,
    staged: [U32; PLACES],
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawImport {
    bytes: U64,
    name: Text<NAME_BYTES>,
    samples: [U32; SAMPLES],
}

const _: () = assert!(size_of::<RawReshape>() == 492 && size_of::<RawMigration>() == 516);

pub fn encode(migration: &Migration) -> RawMigration {
    let (Position { moved, claimed, released, staged }, mut raw) =
        (&migration.position, RawMigration::new_zeroed());
    (raw.paused, raw.blocks, raw.moved) =
        (migration.paused.into(), migration.blocks.into(), (*moved).into());
    match &migration.origin {
        Origin::Layout(former @ Former { geometry, .. }) => {
            let reshape = RawReshape {
                claimed: (*claimed).into(),
                released: (*released).into(),
                member_blocks: former.member_blocks.into(),
                family: geometry.family as u8,
                checksum_type: geometry.checksum as u8,
                slots: former.slots as u8,
                backward: former.backward.into(),
                chunk_shift: former.chunk_shift as u8,
                front_places: former.front_places as u8,
                back_places: former.back_places as u8,
                lanes: former.lanes as u8,
                width: geometry.width.into(),
                strip_blocks: geometry.strip_blocks.into(),
                shards: geometry.shards.into(),
                shape: (&geometry.shape).into(),
                ring_blocks: former.ring_blocks.into(),
                transaction_rows: former.transaction_rows.into(),
                staged: staged.map(Into::into),
            };
            raw.kind = RESHAPE;
            raw.rest[..size_of::<RawReshape>()].copy_from_slice(reshape.as_bytes());
        }
        Origin::Volume(Volume { name, bytes, samples }) => {
            let (name, samples) = (Text::new(name), samples.map(Into::into));
            raw.kind = IMPORT;
            raw.rest
                .copy_from_slice(RawImport { bytes: (*bytes).into(), name, samples }.as_bytes());
        }
    }
    raw
}

/// Reads the fields, of a migration into `new`. Whether they make sense is for the caller to check.
pub fn decode(raw: &RawMigration, new: Geometry) -> Option<Migration> {
    let mut position = Position { moved: raw.moved.get(), ..Position::START };
    let origin = match raw.kind {
        RESHAPE => {
            let (raw, _) = RawReshape::ref_from_prefix(&raw.rest).ok()?;
            (position.claimed, position.released) = (raw.claimed.get(), raw.released.get());
            position.staged = raw.staged.map(Into::into);
            let geometry = Geometry {
                family: Family::from_byte(raw.family)?,
                checksum: Checksum::ALL.into_iter().find(|&it| it as u8 == raw.checksum_type)?,
                width: raw.width.get(),
                strip_blocks: raw.strip_blocks.get(),
                shards: raw.shards.get(),
                shape: raw.shape.into(),
                ..new
            };
            Origin::Layout(Former {
                geometry,
                slots: raw.slots.into(),
                backward: raw.backward != 0,
                chunk_shift: raw.chunk_shift.into(),
                member_blocks: raw.member_blocks.get(),
                front_places: raw.front_places.into(),
                back_places: raw.back_places.into(),
                lanes: raw.lanes.into(),
                ring_blocks: raw.ring_blocks.get(),
                transaction_rows: raw.transaction_rows.get(),
            })
        }
        IMPORT => {
            let raw = RawImport::ref_from_bytes(&raw.rest).ok()?;
            let samples = raw.samples.map(Into::into);
            Origin::Volume(Volume { name: raw.name.get()?, bytes: raw.bytes.get(), samples })
        }
        _ => return None,
    };
    Some(Migration { blocks: raw.blocks.get(), paused: raw.paused != 0, position, origin })
}
