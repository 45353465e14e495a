//! The functions that an array can check its blocks with.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The function behind an array's entries, and behind all that names its pages and records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Checksum {
    /// 32 bits. The only one that format version 1 has.
    #[default]
    Crc32c = 1,
    /// XXH3, with 64 bits.
    Xxh3 = 2,
    /// SHA-256, with all 256.
    Sha256 = 3,
}

impl Checksum {
    pub const ALL: [Self; 3] = [Self::Crc32c, Self::Xxh3, Self::Sha256];

    /// The size of one checksum.
    pub const fn bytes(self) -> usize {
        match self {
            Self::Crc32c => 4,
            Self::Xxh3 => 8,
            Self::Sha256 => 32,
        }
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Crc32c => "crc32c",
            Self::Xxh3 => "xxh3",
            Self::Sha256 => "sha256",
        })
    }
}

impl FromStr for Checksum {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let found = Self::ALL.into_iter().find(|it| it.to_string() == name);
        found.ok_or_else(|| format!("{name:?} is not a checksum; use crc32c, xxh3 or sha256"))
    }
}
