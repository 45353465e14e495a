//! A type for each kind of number, and the sets made of them.

/// A block as the host numbers it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostBlock(pub u64);

/// One block at the same place on every member: data, and its parity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub u64);

/// A block as a member numbers it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberBlock(pub u64);

/// A member's place in the array. Which column it holds rotates from stripe to stripe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u8);

/// A checksum block ("page"), numbered across the whole array.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Page(pub u64);

impl Row {
    pub fn plus(self, rows: usize) -> Self {
        Self(self.0 + rows as u64)
    }
}

impl MemberBlock {
    pub fn plus(self, blocks: usize) -> Self {
        Self(self.0 + blocks as u64)
    }
}

impl Slot {
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn bit(self) -> u32 {
        1 << self.0
    }
}

/// A set of a row's columns, one bit each: data first, then parity.
pub type Columns = u32;
/// A set of slots, one bit each.
pub type Slots = u32;
/// A set of device ids, one bit each.
pub type Devices = u64;

/// The set `0..count`.
pub fn first_bits(count: usize) -> u32 {
    ((1u64 << count) - 1) as u32
}

pub fn has(set: impl Into<u64>, member: usize) -> bool {
    set.into() >> member & 1 != 0
}

/// The members of a set, ascending.
pub fn bits(set: impl Into<u64>) -> impl Iterator<Item = usize> + Clone {
    let mut rest = set.into();
    std::iter::from_fn(move || {
        let lowest = rest.trailing_zeros() as usize;
        rest &= rest.checked_sub(1)?;
        Some(lowest)
    })
}

impl crate::DeviceId {
    pub(crate) fn bit(self) -> Devices {
        1 << self.0
    }

    pub(crate) fn each(set: Devices) -> impl Iterator<Item = Self> + Clone {
        bits(set).map(|id| Self(id as u8))
    }
}
