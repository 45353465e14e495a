//! A type for each kind of number, and for each kind of set.

use std::fmt;
use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, BitXor, Sub, SubAssign};

use crate::DeviceId;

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

/// A block of checksums, numbered across the whole array.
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
}

/// Declares a set of `$member`, kept as one bit each of a `$word`.
macro_rules! bit_set {
    ($(#[$doc:meta])* $name:ident($word:ty) of $member:ty, $to_bit:expr, $from_bit:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq)]
        pub struct $name($word);

        #[allow(dead_code, reason = "every set gets the same methods, and few need them all")]
        impl $name {
            pub const EMPTY: Self = Self(0);
            pub const ALL: Self = Self(<$word>::MAX);

            pub fn from_bits(bits: $word) -> Self {
                Self(bits)
            }

            pub fn bits(self) -> $word {
                self.0
            }

            /// The set of this member alone.
            pub fn of(member: $member) -> Self {
                Self(1 << $to_bit(member))
            }

            /// The `count` lowest members that there can be.
            pub fn below(count: usize) -> Self {
                Self(!<$word>::MAX.unbounded_shl(count as u32))
            }

            /// This set if `condition` holds, and otherwise the empty one.
            pub fn when(self, condition: bool) -> Self {
                if condition { self } else { Self::EMPTY }
            }

            pub fn contains(self, member: $member) -> bool {
                self.0.unbounded_shr($to_bit(member)) & 1 != 0
            }

            pub fn insert(&mut self, member: $member) {
                *self |= Self::of(member);
            }

            pub fn remove(&mut self, member: $member) {
                *self -= Self::of(member);
            }

            pub fn len(self) -> usize {
                self.0.count_ones() as usize
            }

            pub fn is_empty(self) -> bool {
                self.0 == 0
            }

            pub fn is_subset(self, of: Self) -> bool {
                (self - of).is_empty()
            }

            /// The members, ascending.
            pub fn iter(self) -> impl Iterator<Item = $member> + Clone {
                let mut rest = self.0;
                std::iter::from_fn(move || {
                    let lowest = rest.trailing_zeros();
                    rest &= rest.checked_sub(1)?;
                    Some($from_bit(lowest))
                })
            }

            pub fn lowest(self) -> Option<$member> {
                self.iter().next()
            }
        }

        impl FromIterator<$member> for $name {
            fn from_iter<I: IntoIterator<Item = $member>>(members: I) -> Self {
                members.into_iter().fold(Self::EMPTY, |set, member| set | Self::of(member))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_set().entries(self.iter()).finish()
            }
        }

        bit_set!(@operator $name, BitOr::bitor, BitOrAssign::bitor_assign, |a, b| a | b);
        bit_set!(@operator $name, BitAnd::bitand, BitAndAssign::bitand_assign, |a, b| a & b);
        bit_set!(@operator $name, Sub::sub, SubAssign::sub_assign, |a, b| a & !b);

        impl BitXor for $name {
            type Output = Self;

            fn bitxor(self, other: Self) -> Self {
                Self(self.0 ^ other.0)
            }
        }
    };
    (@operator $name:ident, $op:ident::$f:ident, $assign:ident::$g:ident, |$a:ident, $b:ident| $bits:expr) => {
        impl $op for $name {
            type Output = Self;

            fn $f(self, other: Self) -> Self {
                let ($a, $b) = (self.0, other.0);
                Self($bits)
            }
        }

        impl $assign for $name {
            fn $g(&mut self, other: Self) {
                *self = $op::$f(*self, other);
            }
        }
    };
}

bit_set! {
    /// Some of a row's columns. The data columns come first, and then the parity.
    Columns(u32) of usize, |column| column as u32, |bit| bit as usize
}

bit_set! {
    /// Some of an array's slots.
    Slots(u32) of Slot, |slot: Slot| u32::from(slot.0), |bit| Slot(bit as u8)
}

bit_set! {
    /// Some of the devices that the driver has given an array.
    Devices(u64) of DeviceId, |id: DeviceId| u32::from(id.0), |bit| DeviceId(bit as u8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_holds_its_highest_member_and_none_beyond() {
        assert_eq!(Columns::below(32), Columns::ALL);
        assert_eq!(Devices::below(64), Devices::ALL);
        assert_eq!(Slots::below(0), Slots::EMPTY);
        assert!(Columns::ALL.contains(31) && !Columns::ALL.contains(32));
        assert_eq!(Devices::of(DeviceId(63)).lowest(), Some(DeviceId(63)));
    }

    #[test]
    fn sets_combine_and_list_their_members_in_order() {
        let (a, b) = (Columns::from_iter([5, 0, 3]), Columns::from_iter([3, 4]));
        let listed = |set: Columns| set.iter().collect::<Vec<_>>();
        assert_eq!(listed(a | b), [0, 3, 4, 5]);
        assert_eq!(listed(a & b), [3]);
        assert_eq!(listed(a - b), [0, 5]);
        assert_eq!(listed(a ^ b), [0, 4, 5]);
        assert!((a & b).is_subset(a) && !b.is_subset(a));
    }
}
