//! Sizes, counts, times and untrusted names, formatted for people.

use csraid_engine::Status;
pub use spdk_bdev_csraid::text::{is_unsafe, printable, printable_json, printable_lines};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A size rounded to about three figures: "1.5 GiB".
pub fn size(bytes: u64) -> String {
    let unit = bytes.max(1).ilog2() / 10;
    let scale = 1u64 << (10 * unit);
    let name = UNITS[unit as usize];
    if bytes.is_multiple_of(scale) || bytes / scale >= 100 {
        format!("{} {name}", bytes / scale)
    } else {
        format!("{:.1} {name}", bytes as f64 / scale as f64)
    }
}

/// The size of so many of an array's blocks.
pub fn blocks(array: &Status, blocks: u64) -> String {
    size(blocks.saturating_mul(array.block_size.into()))
}

/// A size for the YAML file, which parses back to the same number: "1536MiB".
pub fn exact_size(bytes: u64) -> String {
    match bytes.trailing_zeros() / 10 {
        unit @ 1..=5 => format!("{}{}", bytes >> (10 * unit), UNITS[unit as usize]),
        _ => bytes.to_string(),
    }
}

/// "1 block", "2 blocks".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A span of time in its two largest units.
pub fn duration(seconds: u64) -> String {
    match seconds {
        0..60 => format!("{seconds} s"),
        60..3600 => format!("{} min {} s", seconds / 60, seconds % 60),
        3600..86_400 => format!("{} h {} min", seconds / 3600, seconds % 3600 / 60),
        _ => format!("{} {} h", count(seconds / 86_400, "day"), seconds % 86_400 / 3600),
    }
}

/// A line of JSON. A string in it is also a YAML one.
pub fn json(value: impl serde::Serialize) -> String {
    printable_json(&serde_json::json!(value).to_string())
}

/// The name of an enum's variant, such as a state or a mode, as the RPCs spell it.
pub fn variant(value: impl serde::Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().into()
}

pub fn checksums(array: &Status) -> String {
    let inline = ", inline: a lost overwrite is not caught";
    format!("{} checksums{}", array.checksum, if array.inline_checksums { inline } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::serve::MIB;

    #[test]
    fn sizes() {
        let shown = [0, 1023, 4096, 1536 * MIB, 250 * MIB + 1, u64::MAX].map(size);
        assert_eq!(shown, ["0 B", "1023 B", "4 KiB", "1.5 GiB", "250 MiB", "16.0 EiB"]);
        assert_eq!([0, 512, 1536 * MIB].map(exact_size), ["0", "512", "1536MiB"]);
    }

    #[test]
    fn durations() {
        let shown = [59, 61, 7260, 90_000].map(duration);
        assert_eq!(shown, ["59 s", "1 min 1 s", "2 h 1 min", "1 day 1 h"]);
    }
}
