//! The superblock as it lies on a member.

use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, TryFromBytes, Unaligned};

use super::{
    DiskState, FORKS, HISTORY, MAX_RECORDS, MemberRecord, Rejection, Superblock, SuperblockState,
    View,
};
use crate::format::geometry::{Family, Geometry, MAX_NAME_BYTES};
use crate::format::migration::MIGRATION_RECORDS;
use crate::format::migration::bytes::{self as migration, RawMigration};
use crate::format::{Kind, Seal, assert_offsets, layout_of};
use crate::units::{MemberBlock, Slot, Slots};
use crate::{
    Block, Checksum, ErrorCounts, FORMAT_VERSION, JournalMode, RecoveryReport, ScrubReport,
    ScrubState, Shape,
};

/// Among the incompatible flags.
const INLINE_CHECKSUMS: u32 = 1;
pub const MEMBER_NAME_BYTES: usize = 35;
/// In place of a spare's slot.
const NO_SLOT: u8 = u8::MAX;
/// Among the incompatible flags: a migration lies in place of the last member records.
const MIGRATING: u32 = 1 << 1;
/// Bits of `reports`.
const HAS_LAST_SCRUB: u32 = 1;
const HAS_LAST_RECOVERY: u32 = 2;

/// `array` and `state` are read before the CRC is known to hold, so no version may move them.
#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawSuperblock {
    version: U32,
    compat: U32,
    read_only_compat: U32,
    incompat: U32,
    array: [u8; 16],
    state: u8,
    family: u8,
    checksum_type: u8,
    journal: u8,
    one_device: u8,
    scrub_state: u8,
    view_count: u8,
    member_count: u8,
    member: [u8; 16],
    name: Text<MAX_NAME_BYTES>,
    width: U32,
    strip_blocks: U32,
    shards: U32,
    alignment: U32,
    shape: RawShape,
    slots: U32,
    reports: U32,
    rows: U64,
    revision: U64,
    settled: RawView,
    overruled: U64,
    scrub_id: U64,
    scrub_clock: U64,
    last_scrub: RawScrub,
    last_recovery: RawRecovery,
    history: [RawView; HISTORY],
    forks: [RawView; FORKS],
    members: [RawMember; MAX_RECORDS],
    // Zeros in version 1.
    lanes: u8,
    lanes_follow_cores: u8,
    lanes_since: U48,
}

assert_offsets! {
    RawSuperblock {
        version: 8, compat: 12, array: 24, state: 40, checksum_type: 42, member: 48, name: 64,
        width: 128, slots: 168, rows: 176, settled: 192, overruled: 208, scrub_id: 216,
        last_scrub: 232, last_recovery: 264, history: 328, forks: 456, members: 648,
        lanes: 4088, lanes_since: 4090,
    } ends at 4096
}

/// Declares the stored form of a struct of numbers, and the conversions both ways. `..` marks a
/// struct with other fields too, which are not stored.
macro_rules! stored {
    ($raw:ident for $plain:ident { $($field:ident: $word:ty),+ $(, ..$rest:expr)? }) => {
        #[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
        #[repr(C)]
        pub struct $raw { $($field: $word),+ }

        impl From<&$plain> for $raw {
            fn from(plain: &$plain) -> Self {
                Self { $($field: plain.$field.into()),+ }
            }
        }

        impl From<$raw> for $plain {
            fn from(raw: $raw) -> Self {
                Self { $($field: raw.$field.into()),+ $(, ..$rest)? }
            }
        }
    };
}

stored!(RawView for View { epoch: U64, id: U64 });
stored!(RawShape for Shape {
    page_rows: U32, fanout: U32, ring_blocks: U32, transactions: U32, transaction_rows: U32,
    zone_bands: U32
});
stored!(RawScrub for ScrubReport {
    finished_at: U64, checked_blocks: U64, repaired_blocks: U64, unrecoverable_blocks: U64
});
stored!(RawRecovery for RecoveryReport {
    at: U64, duration_ms: U64, replayed_transactions: U64, interrupted_transactions: U64,
    rolled_forward_blocks: U64, rolled_back_blocks: U64, torn_blocks: U64, lost_blocks: U64,
    ..RecoveryReport::default()
});
stored!(RawCounts for ErrorCounts {
    checksum_errors: U48, read_errors: U48, write_errors: U48, repaired_blocks: U48
});

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct RawMember {
    uuid: [u8; 16],
    slot: u8,
    state: u8,
    rebuild_id: U64,
    counts: RawCounts,
    name: Text<MEMBER_NAME_BYTES>,
}

/// A count that stops at the most that six bytes hold.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct U48([u8; 6]);

impl From<u64> for U48 {
    fn from(count: u64) -> Self {
        let [low @ .., _, _] = count.min((1 << 48) - 1).to_le_bytes();
        Self(low)
    }
}

impl From<U48> for u64 {
    fn from(U48([a, b, c, d, e, f]): U48) -> Self {
        Self::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Text<const ROOM: usize> {
    len: u8,
    bytes: [u8; ROOM],
}

impl<const ROOM: usize> Text<ROOM> {
    /// Keeps as many whole characters as fit.
    pub fn new(text: &str) -> Self {
        let (len, mut bytes) = (text.floor_char_boundary(ROOM), [0; ROOM]);
        bytes[..len].copy_from_slice(&text.as_bytes()[..len]);
        Self { len: len as u8, bytes }
    }

    pub fn get(&self) -> Option<String> {
        let text = str::from_utf8(self.bytes.get(..self.len.into())?).ok()?;
        Some(text.replace(char::is_control, "?"))
    }
}

/// Fills a fixed array from a list that may be shorter.
fn padded<T, R: FromZeros, const N: usize>(list: &[T], store: impl Fn(&T) -> R) -> [R; N] {
    assert!(list.len() <= N, "a superblock has room for all that it lists");
    std::array::from_fn(|index| list.get(index).map_or_else(R::new_zeroed, &store))
}

/// The seal of the array that `block` claims to be of.
pub fn seal(block: &Block, at: MemberBlock) -> Seal {
    seal_of(Uuid::from_bytes(layout_of::<RawSuperblock>(block).array), at)
}

fn seal_of(array: Uuid, at: MemberBlock) -> Seal {
    Seal { array, kind: Kind::Superblock, position: at.0 }
}

pub fn encode(superblock: &Superblock, at: MemberBlock, block: &mut Block) {
    let Superblock { geometry, last_scrub, last_recovery, .. } = superblock;
    let reports = last_scrub.map_or(0, |_| HAS_LAST_SCRUB)
        | last_recovery.as_ref().map_or(0, |_| HAS_LAST_RECOVERY);
    let mut raw = RawSuperblock {
        version: superblock.version.into(),
        compat: superblock.compat.into(),
        read_only_compat: superblock.read_only_compat.into(),
        incompat: (INLINE_CHECKSUMS * u32::from(geometry.inline)).into(),
        array: superblock.array.into_bytes(),
        state: superblock.state as u8,
        family: geometry.family as u8,
        checksum_type: geometry.checksum as u8,
        journal: (superblock.journal == JournalMode::Full).into(),
        one_device: superblock.one_device.into(),
        scrub_state: superblock.scrub_state as u8,
        view_count: superblock.history.len() as u8,
        member_count: superblock.members.len() as u8,
        member: superblock.member.into_bytes(),
        name: Text::new(&superblock.name),
        width: geometry.width.into(),
        strip_blocks: geometry.strip_blocks.into(),
        shards: geometry.shards.into(),
        alignment: geometry.alignment.into(),
        shape: (&geometry.shape).into(),
        slots: superblock.slots.bits().into(),
        reports: reports.into(),
        rows: superblock.rows.into(),
        revision: superblock.revision.into(),
        settled: (&superblock.settled).into(),
        overruled: superblock.overruled.into(),
        scrub_id: superblock.scrub_id.into(),
        scrub_clock: superblock.scrub_clock.into(),
        last_scrub: last_scrub.as_ref().map_or_else(RawScrub::new_zeroed, Into::into),
        last_recovery: last_recovery.as_ref().map_or_else(RawRecovery::new_zeroed, Into::into),
        history: padded(&superblock.history, |view| view.into()),
        forks: padded(&superblock.forks, |fork| fork.into()),
        members: padded(&superblock.members, encode_member),
        lanes: if superblock.version == 1 { 0 } else { superblock.lanes as u8 },
        lanes_follow_cores: superblock.lanes_follow_cores.into(),
        lanes_since: superblock.lanes_since.into(),
    };
    if let Some(own) = &superblock.migration {
        assert!(superblock.members.len() <= MIGRATION_RECORDS, "a migration has its room");
        raw.incompat |= MIGRATING;
        raw.members[MIGRATION_RECORDS..]
            .as_mut_bytes()
            .copy_from_slice(migration::encode(own).as_bytes());
    }
    seal_of(superblock.array, at).write_layout(block, &raw);
}

fn encode_member(record: &MemberRecord) -> RawMember {
    RawMember {
        uuid: record.uuid.into_bytes(),
        slot: record.slot.map_or(NO_SLOT, |slot| slot.0),
        state: record.state as u8,
        rebuild_id: record.rebuild_id.into(),
        counts: (&record.counts).into(),
        name: Text::new(&record.name),
    }
}

/// Reads the fields. Whether they make sense together is for the caller to check.
pub fn decode(at: MemberBlock, block: &Block) -> Result<Superblock, Rejection> {
    if !Kind::Superblock.marks(block) {
        return Err(Rejection::Absent);
    }
    let raw: &RawSuperblock = layout_of(block);
    if seal(block, at).open(block).is_none() {
        let unfinished = raw.state == SuperblockState::Creating as u8;
        return Err(if unfinished { Rejection::Unfinished } else { Rejection::Damaged });
    }
    let unsupported = if !(1..=FORMAT_VERSION).contains(&raw.version.get()) {
        format!("format version {}", raw.version)
    } else if raw.incompat.get() & !(INLINE_CHECKSUMS | MIGRATING) != 0 {
        format!("unknown feature flags {:#x}", raw.incompat.get() & !(INLINE_CHECKSUMS | MIGRATING))
    } else if checksum_of(raw).is_none() {
        format!("unknown checksum type {}", raw.checksum_type)
    } else {
        return decode_fields(raw).ok_or(Rejection::Damaged);
    };
    Err(Rejection::Unsupported(unsupported))
}

fn checksum_of(raw: &RawSuperblock) -> Option<Checksum> {
    Checksum::ALL.into_iter().find(|&it| it as u8 == raw.checksum_type)
}

fn decode_fields(raw: &RawSuperblock) -> Option<Superblock> {
    let scrub_states = [ScrubState::Idle, ScrubState::Running, ScrubState::Paused];
    let history = raw.history.get(..raw.view_count.into())?;
    let members = raw.members.get(..raw.member_count.into())?;
    let reports = raw.reports.get();
    let is_version_1 = raw.version == 1;
    let mut superblock = Superblock {
        version: raw.version.get(),
        lanes: if is_version_1 { raw.shards.get() } else { raw.lanes.into() },
        lanes_follow_cores: !is_version_1 && raw.lanes_follow_cores != 0,
        lanes_since: if is_version_1 { 0 } else { raw.lanes_since.into() },
        array: Uuid::from_bytes(raw.array),
        member: Uuid::from_bytes(raw.member),
        name: raw.name.get()?,
        state: SuperblockState::try_read_from_bytes(&[raw.state]).ok()?,
        geometry: Geometry {
            family: Family::from_byte(raw.family)?,
            checksum: checksum_of(raw)?,
            inline: raw.incompat.get() & INLINE_CHECKSUMS != 0,
            width: raw.width.get(),
            strip_blocks: raw.strip_blocks.get(),
            shards: raw.shards.get(),
            alignment: raw.alignment.get(),
            shape: raw.shape.into(),
        },
        journal: *[JournalMode::Ordered, JournalMode::Full].get(usize::from(raw.journal))?,
        one_device: raw.one_device != 0,
        compat: raw.compat.get(),
        read_only_compat: raw.read_only_compat.get(),
        rows: raw.rows.get(),
        slots: Slots::from_bits(raw.slots.get()),
        revision: raw.revision.get(),
        history: history.iter().map(|&view| view.into()).collect(),
        forks: raw.forks.iter().take_while(|it| it.epoch != 0).map(|&it| it.into()).collect(),
        settled: raw.settled.into(),
        overruled: raw.overruled.get(),
        scrub_state: *scrub_states.get(usize::from(raw.scrub_state))?,
        scrub_id: raw.scrub_id.get(),
        scrub_clock: raw.scrub_clock.get(),
        last_scrub: (reports & HAS_LAST_SCRUB != 0).then(|| raw.last_scrub.into()),
        last_recovery: (reports & HAS_LAST_RECOVERY != 0).then(|| raw.last_recovery.into()),
        members: members.iter().map(decode_member).collect::<Option<_>>()?,
        migration: None,
    };
    if raw.incompat.get() & MIGRATING != 0 {
        let own = RawMigration::ref_from_bytes(raw.members[MIGRATION_RECORDS..].as_bytes()).ok()?;
        superblock.migration = Some(Box::new(migration::decode(own, superblock.geometry)?));
    }
    (members.len() <= superblock.most_records()).then_some(superblock)
}

fn decode_member(raw: &RawMember) -> Option<MemberRecord> {
    Some(MemberRecord {
        uuid: Uuid::from_bytes(raw.uuid),
        slot: (raw.slot != NO_SLOT).then_some(Slot(raw.slot)),
        state: DiskState::try_read_from_bytes(&[raw.state]).ok()?,
        rebuild_id: raw.rebuild_id.get(),
        counts: raw.counts.into(),
        name: raw.name.get()?,
    })
}
