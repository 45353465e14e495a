//! The superblock: the array's identity, its geometry, and who its members are.

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::geometry::{Family, Geometry, MAX_NAME_BYTES};
use super::layout::Layout;
use super::record::MAX_COUNT;
use super::{Kind, Seal};
use crate::units::{MemberBlock, Slot, Slots, first_bits};
use crate::{Block, ErrorCounts, JournalMode, RecoveryReport, ScrubReport, ScrubState, Shape};

const VERSION: u32 = 1;
/// CRC32C over the block with the bytes of each 64-bit word reversed.
const CHECKSUM_TYPE: u8 = 1;
/// Members, replacements and spares together.
pub const MAX_RECORDS: usize = 40;
/// Views that a superblock remembers.
pub const HISTORY: usize = 8;
/// Forks that it remembers.
pub const FORKS: usize = 12;
const MEMBER_NAME_BYTES: usize = 35;
/// Where the fields lie that are read before the CRC is known to hold. No version moves them.
const UUID_AT: std::ops::Range<usize> = 24..40;
const LIFE_AT: usize = 40;

/// Declares an enum that is stored as one byte.
macro_rules! stored {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident = $value:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$about])* $variant = $value,)* }

        impl $name {
            fn from_byte(byte: u8) -> Option<Self> {
                match byte { $($value => Some(Self::$variant),)* _ => None }
            }
        }
    };
}

stored! {
    Life {
        /// Not every member has its roots yet. Such a member counts as blank.
        Creating = 1,
        Running = 2,
        Stopped = 3,
/// Every member has its roots, and nothing has been served yet.
Created = 4,
    }
}

stored! {
    /// A member's part in the array.
    Standing {
        InSync = 1,
        /// Takes every write, and is being given the rest.
        Building = 2,
        Spare = 3,
        /// Vanished, or was not there at a start.
        Absent = 4,
        WriteFailed = 5,
        TimedOut = 6,
        Unreadable = 7,
        TooManyBadBlocks = 8,
        /// An operator took it out.
        Removed = 9,
    }
}

impl Standing {
    pub fn is_out(self) -> bool {
        !matches!(self, Self::InSync | Self::Building | Self::Spare)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberRecord {
    pub uuid: Uuid,
    /// `None` exactly for a spare.
    pub slot: Option<Slot>,
    pub standing: Standing,
    /// While building: the number that the lanes' roots keep their progress under.
    pub build: u64,
    pub counts: ErrorCounts,
    pub name: String,
}

/// One state of the membership. The id tells apart states that halves reached separately.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    pub epoch: u64,
    pub id: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub array: Uuid,
    /// The member that this copy is on.
    pub member: Uuid,
    pub name: String,
    pub life: Life,
    pub geometry: Geometry,
    pub journal: JournalMode,
    pub one_device: bool,
    /// Features that may be ignored; they are carried along.
    pub compat: u32,
    /// Features that must be understood in order to write.
    pub read_only_compat: u32,
    pub rows: u64,
    /// The slots that should be filled: all of them, but for a mirror.
    pub slots: Slots,
    /// Rises with every write of the superblocks.
    pub revision: u64,
    /// The latest views, newest first. Never empty.
    pub history: Vec<View>,
    /// The latest starts that were forced or left out enough members to run on their own, newest
    /// first. Each has the first epoch that those members cannot have shared.
    pub forks: Vec<View>,
    /// The latest view known to have reached every member. Nothing is served under a later one.
    pub settled: View,
    /// The id of a diverged half's settled view that an operator decided against.
    pub overruled: u64,
    pub scrub_state: ScrubState,
    pub scrub_id: u64,
    /// Unix time that the schedule counts from: creation, or the end of the last scrub.
    pub scrub_clock: u64,
    pub last_scrub: Option<ScrubReport>,
    pub last_recovery: Option<RecoveryReport>,
    pub members: Vec<MemberRecord>,
}

/// Why a block is not a usable superblock.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It does not claim to be one.
    Absent,
    /// A torn superblock of an array that was never finished.
    Unfinished,
    Damaged,
    Unsupported(String),
}

pub(super) fn seal(block: &Block, at: MemberBlock) -> Seal {
    let array = Uuid::from_slice(&block[UUID_AT]).unwrap_or_default();
    Seal { array, kind: Kind::Superblock, position: at.0 }
}

fn put_text(out: &mut &mut [u8], text: &str, room: usize) {
    let text = &text[..text.floor_char_boundary(room)];
    out.put_u8(text.len() as u8);
    out.put_slice(text.as_bytes());
    out.put_bytes(0, room - text.len());
}

fn get_text(body: &mut &[u8], room: usize) -> Option<String> {
    let len = body.get_u8().into();
    let text = str::from_utf8(body[..room].get(..len)?).ok()?.replace(char::is_control, "?");
    body.advance(room);
    Some(text)
}

fn get_uuid(body: &mut &[u8]) -> Uuid {
    Uuid::from_u128(body.get_u128())
}

impl Superblock {
    pub fn epoch(&self) -> u64 {
        self.history[0].epoch
    }

    /// Of two superblocks of one array, the one with the greater age speaks for it.
    pub fn age(&self) -> (u64, u64, u64) {
        (self.settled.epoch, self.epoch(), self.revision)
    }

    pub fn record(&self, member: Uuid) -> Option<&MemberRecord> {
        self.members.iter().find(|record| record.uuid == member)
    }

    pub fn in_sync(&self) -> impl Iterator<Item = &MemberRecord> {
        self.members.iter().filter(|record| record.standing == Standing::InSync)
    }

    pub fn encode(&self, at: MemberBlock, block: &mut Block) {
        let Geometry { family, width, strip_blocks, lanes, alignment, shape } = self.geometry;
        let scrub = self.last_scrub.unwrap_or_default();
        let recovery = self.last_recovery.clone().unwrap_or_default();
        Seal { array: self.array, kind: Kind::Superblock, position: at.0 }.write(block, |out| {
            for word in [VERSION, self.compat, self.read_only_compat, 0] {
                out.put_u32_le(word);
            }
            out.put_slice(self.array.as_bytes());
            out.put_slice(&[
                self.life as u8,
                family as u8,
                CHECKSUM_TYPE,
                (self.journal == JournalMode::Full).into(),
                self.one_device.into(),
                self.scrub_state as u8,
                self.history.len() as u8,
                self.members.len() as u8,
            ]);
            out.put_slice(self.member.as_bytes());
            put_text(out, &self.name, MAX_NAME_BYTES);
            for word in [
                width,
                strip_blocks,
                lanes,
                alignment,
                shape.page_rows,
                shape.fanout,
                shape.ring_blocks,
                shape.transactions,
                shape.transaction_rows,
                shape.zone_bands,
                self.slots,
                (u32::from(self.last_scrub.is_some())
                    | u32::from(self.last_recovery.is_some()) << 1),
            ] {
                out.put_u32_le(word);
            }
            for word in [
                self.rows,
                self.revision,
                self.settled.epoch,
                self.settled.id,
                self.overruled,
                self.scrub_id,
                self.scrub_clock,
                scrub.finished_at,
                scrub.checked_blocks,
                scrub.repaired_blocks,
                scrub.unrecoverable_blocks,
                recovery.at,
                recovery.duration_ms,
                recovery.replayed_transactions,
                recovery.interrupted_transactions,
                recovery.rolled_forward_blocks,
                recovery.rolled_back_blocks,
                recovery.torn_blocks,
                recovery.lost_blocks,
            ] {
                out.put_u64_le(word);
            }
            let history = (0..HISTORY).map(|index| self.history.get(index));
            for view in history.chain((0..FORKS).map(|index| self.forks.get(index))) {
                let view = view.copied().unwrap_or_default();
                out.put_u64_le(view.epoch);
                out.put_u64_le(view.id);
            }
            self.members.iter().for_each(|member| member.encode(out));
        });
    }

    pub fn decode(at: MemberBlock, block: &Block) -> Result<Self, Rejection> {
        if !Kind::Superblock.marks(block) {
            return Err(Rejection::Absent);
        }
        let Some(mut body) = seal(block, at).open(block) else {
            let unfinished = block[LIFE_AT] == Life::Creating as u8;
            return Err(if unfinished { Rejection::Unfinished } else { Rejection::Damaged });
        };
        let [version, compat, read_only_compat, incompat] = [(); 4].map(|()| body.get_u32_le());
        let unsupported = |what: String| Err(Rejection::Unsupported(what));
        if version != VERSION {
            return unsupported(format!("format version {version}"));
        }
        if incompat != 0 {
            return unsupported(format!("unknown feature flags {incompat:#x}"));
        }
        match block[LIFE_AT + 2] {
            CHECKSUM_TYPE => {}
            other => return unsupported(format!("unknown checksum type {other}")),
        }
        let superblock = Self::decode_body(body, compat, read_only_compat);
        superblock.filter(Self::is_valid).ok_or(Rejection::Damaged)
    }

    fn decode_body(mut body: &[u8], compat: u32, read_only_compat: u32) -> Option<Self> {
        let array = get_uuid(&mut body);
        let [life, family, _checksum, full, one_device, scrub_state, views, members] =
            [(); 8].map(|()| usize::from(body.get_u8()));
        let member = get_uuid(&mut body);
        let name = get_text(&mut body, MAX_NAME_BYTES)?;
        let mut word = || body.get_u32_le();
        let geometry = Geometry {
            family: *[Family::Xor, Family::Pq, Family::Mirror].get(family.checked_sub(1)?)?,
            width: word(),
            strip_blocks: word(),
            lanes: word(),
            alignment: word(),
            shape: Shape {
                page_rows: word(),
                fanout: word(),
                ring_blocks: word(),
                transactions: word(),
                transaction_rows: word(),
                zone_bands: word(),
            },
        };
        let (slots, reports) = (word(), word());
        let mut word = || body.get_u64_le();
        let (rows, revision, settled) = (word(), word(), View { epoch: word(), id: word() });
        let (overruled, scrub_id, scrub_clock) = (word(), word(), word());
        let scrub = ScrubReport {
            finished_at: word(),
            checked_blocks: word(),
            repaired_blocks: word(),
            unrecoverable_blocks: word(),
        };
        let recovery = RecoveryReport {
            at: word(),
            duration_ms: word(),
            replayed_transactions: word(),
            interrupted_transactions: word(),
            rolled_forward_blocks: word(),
            rolled_back_blocks: word(),
            torn_blocks: word(),
            lost_blocks: word(),
            ..RecoveryReport::default()
        };
        let history = [(); HISTORY].map(|()| View { epoch: word(), id: word() });
        let forks = [(); FORKS].map(|()| View { epoch: word(), id: word() });
        if members > MAX_RECORDS {
            return None;
        }
        let scrub_states = [ScrubState::Idle, ScrubState::Running, ScrubState::Paused];
        Some(Self {
            array,
            member,
            name,
            life: Life::from_byte(life as u8)?,
            geometry,
            journal: *[JournalMode::Ordered, JournalMode::Full].get(full)?,
            one_device: one_device != 0,
            compat,
            read_only_compat,
            rows,
            slots,
            revision,
            history: history.get(..views)?.to_vec(),
            forks: forks.into_iter().take_while(|fork| fork.epoch != 0).collect(),
            settled,
            overruled,
            scrub_state: *scrub_states.get(scrub_state)?,
            scrub_id,
            scrub_clock,
            last_scrub: (reports & 1 != 0).then_some(scrub),
            last_recovery: (reports & 2 != 0).then_some(recovery),
            members: (0..members)
                .map(|_| MemberRecord::decode(&mut body))
                .collect::<Option<_>>()?,
        })
    }

    fn is_valid(&self) -> bool {
        if !self.geometry.is_valid() || self.history.is_empty() || self.name.is_empty() {
            return false;
        }
        let layout = Layout::new(self.geometry);
        let all = first_bits(layout.width);
        let fits = |record: &MemberRecord| match record.slot {
            None => record.standing == Standing::Spare,
            Some(slot) => {
                record.standing != Standing::Spare
                    && slot.index() < layout.width
                    && (record.standing == Standing::Building || self.slots & slot.bit() != 0)
            }
        };
        let clash = |a: &MemberRecord, b: &MemberRecord| {
            a.uuid == b.uuid || (a.slot.is_some() && a.slot == b.slot && a.standing == b.standing)
        };
        let members = &self.members;
        (1..=layout.max_rows()).contains(&self.rows)
            && self.rows.is_multiple_of(layout.strip)
            && if layout.is_mirror() { self.slots & !all == 0 } else { self.slots == all }
            && [self.epoch(), self.revision, self.scrub_id].iter().all(|&count| count < MAX_COUNT)
            && self.settled.epoch <= self.epoch()
            && members.iter().all(fits)
            && (0..members.len()).all(|i| members[..i].iter().all(|a| !clash(a, &members[i])))
            && self.in_sync().count() >= layout.data
    }
}

impl MemberRecord {
    fn encode(&self, out: &mut &mut [u8]) {
        out.put_slice(self.uuid.as_bytes());
        out.put_u8(self.slot.map_or(u8::MAX, |slot| slot.0));
        out.put_u8(self.standing as u8);
        out.put_u64_le(self.build);
        let ErrorCounts { checksum_errors, read_errors, write_errors, repaired_blocks } =
            self.counts;
        for count in [checksum_errors, read_errors, write_errors, repaired_blocks] {
            out.put_uint_le(count.min((1 << 48) - 1), 6);
        }
        put_text(out, &self.name, MEMBER_NAME_BYTES);
    }

    fn decode(body: &mut &[u8]) -> Option<Self> {
        Some(Self {
            uuid: get_uuid(body),
            slot: Some(Slot(body.get_u8())).filter(|slot| slot.0 != u8::MAX),
            standing: Standing::from_byte(body.get_u8())?,
            build: body.get_u64_le(),
            counts: ErrorCounts {
                checksum_errors: body.get_uint_le(6),
                read_errors: body.get_uint_le(6),
                write_errors: body.get_uint_le(6),
                repaired_blocks: body.get_uint_le(6),
            },
            name: get_text(body, MEMBER_NAME_BYTES)?,
        })
    }
}

#[cfg(test)]
mod tests;
