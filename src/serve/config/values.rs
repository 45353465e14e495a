//! Parsers of single values, which take any unambiguous spelling. The command line uses them too.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use csraid_engine::{Checksum, Headroom, Level};

use super::Cores;
use crate::serve::member::{self, Remote, Transport};
use crate::serve::{KIB, MIB, display};

type Parsed<T> = Result<T, String>;

pub const NVME_PORT: u16 = 4420;

/// One of `choices`, in any case.
pub fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Parsed<T> {
    let word = text.trim().to_lowercase().replace(['-', ' '], "_");
    let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
    let found = choices.iter().find(|choice| choice.0 == word).map(|choice| choice.1);
    found.ok_or_else(|| format!("\"{text}\" is not one of {}", names.join(", ")))
}

pub fn boolean(text: &str) -> Parsed<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => Err(format!("\"{text}\" is neither true nor false")),
    }
}

pub fn number(text: &str, range: RangeInclusive<u64>) -> Parsed<u64> {
    let number = text.trim().replace('_', "").parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| {
        format!("\"{text}\" is not a whole number from {} to {}", range.start(), range.end())
    })
}

pub fn sector(text: &str) -> Parsed<u32> {
    match size(text)? {
        bytes @ (512 | 4096) => Ok(bytes as u32),
        _ => Err(format!("\"{text}\" is neither 512 nor 4096")),
    }
}

/// A percentage, with or without its sign.
pub fn headroom(text: &str) -> Parsed<Headroom> {
    let percent = text.trim().trim_end_matches('%').trim_end().parse();
    let percent = percent.map_err(|_| format!("\"{text}\" is not a number; write it like 0.1"))?;
    Headroom::from_percent(percent).map_err(|refusal| refusal.message)
}

pub fn level(text: &str) -> Parsed<Level> {
    let word = text.to_lowercase().replace(['-', '_', ' ', '\u{a0}'], "");
    match word.strip_prefix("raid").unwrap_or(&word) {
        "5" => Ok(Level::Raid5),
        "6" => Ok(Level::Raid6),
        "1" | "mirror" => Ok(Level::Raid1),
        "single" => Ok(Level::Single),
        _ => Err(format!("\"{text}\" is not a level; choose raid5, raid6, raid1 or single")),
    }
}

pub fn checksum(text: &str) -> Parsed<Checksum> {
    text.trim().to_lowercase().parse()
}

/// Bytes, or a number and a binary unit. `GB` and its like are refused: tools disagree on them.
pub fn size(text: &str) -> Parsed<u64> {
    let text = text.trim();
    let (figure, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let figure = figure.trim().replace('_', "");
    let unit = unit.to_lowercase();
    let invalid = || format!("\"{text}\" is not a size; write it like 64KiB, 256M or 65536");
    let power = match (unit.chars().next().and_then(|first| "kmgtp".find(first)), unit.get(1..)) {
        _ if unit.is_empty() || unit == "b" => 0,
        (Some(index), Some("" | "i" | "ib")) => index + 1,
        (Some(_), Some("b")) => {
            let binary = format!("{figure}{}iB", unit[..1].to_uppercase());
            return Err(format!(
                "\"{text}\" could be in powers of 1000 or of 1024; write {binary}, or give bytes"
            ));
        }
        _ => return Err(invalid()),
    };
    let (whole, fraction) = figure.split_once('.').unwrap_or((&figure, ""));
    let digits: u64 = format!("{whole}{fraction}").parse().map_err(|_| invalid())?;
    let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or_else(invalid)?;
    let scaled = u128::from(digits) << (10 * power);
    if !scaled.is_multiple_of(divisor) || (power == 0 && !fraction.is_empty()) {
        return Err(format!("\"{text}\" is not a whole number of bytes; use a smaller unit"));
    }
    let bytes = i64::try_from(scaled / divisor).map_err(|_| format!("\"{text}\" is too large"))?;
    Ok(bytes as u64)
}

pub const MIN_MEMBER_BYTES: u64 = 64 * MIB;

pub fn member_size(text: &str) -> Parsed<u64> {
    match size(text)? {
        bytes @ ..MIN_MEMBER_BYTES => {
            Err(format!("{} is too small; a member needs 64MiB or more", display::size(bytes)))
        }
        // Whole blocks, so that the file suits either sector size.
        bytes => Ok(bytes - bytes % (4 * KIB)),
    }
}

pub fn memory(text: &str) -> Parsed<u64> {
    match size(text)? {
        bytes if (512 * MIB..=MIB * MIB).contains(&bytes) => Ok(bytes),
        bytes => Err(format!("{} is out of range; give 512MiB to 1TiB", display::size(bytes))),
    }
}

/// An absolute path. A relative one starts from `folder`.
pub fn path(folder: &Path, text: &str) -> Parsed<PathBuf> {
    if text.starts_with("~/") || text.starts_with('$') {
        return Err(format!("\"{text}\" is not expanded here; write the path out"));
    }
    member::absolute_path(&folder.join(text))
}

/// A strip size, in KiB.
pub fn strip(text: &str) -> Parsed<u32> {
    // A strip is a power of two, so here 64KB has only one reading.
    let binary = text.trim().to_lowercase().replace("kb", "k").replace("mb", "m");
    let bytes = size(&binary).or_else(|_| size(text))?;
    let fits = |bytes: u64| bytes.is_power_of_two() && (4 * KIB..=MIB).contains(&bytes);
    if fits(bytes) {
        Ok((bytes / KIB) as u32)
    } else if fits(bytes.saturating_mul(KIB)) {
        Err(format!("a bare number is in bytes; did you mean {bytes}KiB?"))
    } else {
        Err(format!("\"{text}\" is not a power of two from 4KiB to 1MiB; 64KiB suits most uses"))
    }
}

/// SPDK's limit on core numbers.
pub const MAX_CORE: u64 = 127;

/// A count such as `2`, or cores by number: `2,3`, `4-7`, `[3]`.
pub fn cores(text: &str) -> Parsed<Cores> {
    if !text.contains([',', '-', '[']) {
        return Ok(Cores::Count(number(text, 1..=MAX_CORE + 1)? as usize));
    }
    let mut cores = Vec::new();
    for run in text.trim_matches(['[', ']', ',', ' ']).split(',') {
        let (first, last) = run.split_once('-').unwrap_or((run, run));
        let first = number(first, 0..=MAX_CORE)?;
        cores.extend(first as usize..=number(last, first..=MAX_CORE)? as usize);
    }
    cores.sort_unstable();
    cores.dedup();
    Ok(Cores::List(cores))
}

/// A PCI address in full: domain, bus, device and function.
pub fn pci_address(text: &str) -> Parsed<String> {
    let hex = |digits: &str, most: u32| {
        let plain = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        u32::from_str_radix(digits, 16).ok().filter(|&number| plain && number <= most)
    };
    let full = || {
        let (path, function) = text.trim().rsplit_once('.')?;
        let (domain, bus, device) = match path.split(':').collect::<Vec<_>>()[..] {
            [bus, device] => ("0", bus, device),
            [domain, bus, device] => (domain, bus, device),
            _ => return None,
        };
        let (domain, bus) = (hex(domain, u32::MAX)?, hex(bus, 0xff)?);
        Some(format!("{domain:04x}:{bus:02x}:{:02x}.{}", hex(device, 0x1f)?, hex(function, 7)?))
    };
    full().ok_or_else(|| {
        format!("\"{text}\" is not a PCI address; `lspci -D` prints them, like 0000:5e:00.0")
    })
}

/// Guesses what kind of member `text` names, and returns the YAML key for that kind.
pub fn member_kind(text: &str) -> &'static str {
    if text.contains("://") {
        "nvmeof"
    } else if pci_address(text).is_ok() {
        "pcie"
    } else if text.starts_with("/dev/") && !text.starts_with("/dev/shm/") {
        "device"
    } else {
        "file"
    }
}

/// An NVMe qualified name, by the rules that SPDK applies.
pub fn nqn(text: &str) -> Parsed<String> {
    let text = text.trim();
    let label = |label: &str| {
        label.len() <= 63
            && label.starts_with(|first: char| first.is_ascii_alphabetic())
            && !label.ends_with('-')
            && label.bytes().all(|letter| letter.is_ascii_alphanumeric() || letter == b'-')
    };
    let digits = |text: &str, len| text.len() == len && text.bytes().all(|d| d.is_ascii_digit());
    let valid = || {
        if let Some(uuid) = text.strip_prefix("nqn.2014-08.org.nvmexpress:uuid:") {
            return Some(uuid.len() == 36 && csraid_engine::Uuid::try_parse(uuid).is_ok());
        }
        let (authority, name) = text.strip_prefix("nqn.")?.split_once(':')?;
        let (date, domain) = authority.split_once('.')?;
        let (year, month) = date.split_once('-')?;
        let dated = digits(year, 4) && digits(month, 2);
        Some(dated && domain.split('.').all(label) && !name.is_empty() && text.len() <= 223)
    };
    if valid() == Some(true) {
        return Ok(text.into());
    }
    Err(format!(
        "\"{text}\" is not an NQN; one looks like nqn.2026-12.com.example:name, in 223 bytes at \
         most, and a Linux host keeps its own in /etc/nvme/hostnqn"
    ))
}

fn host_and_port(text: &str) -> Parsed<(&str, u16)> {
    let (host, port) = match text.rsplit_once(':') {
        _ if text.parse::<Ipv6Addr>().is_ok() || text.ends_with(']') => (text, NVME_PORT),
        Some((host, port)) => {
            (host, number(port, 1..=65535).map_err(|why| format!("port {why}"))? as u16)
        }
        None => (text, NVME_PORT),
    };
    Ok((host.trim_matches(['[', ']']), port))
}

/// An address and a port. Either alone takes the default for the other.
pub fn listen(text: &str) -> Parsed<SocketAddr> {
    let text = text.trim();
    let (host, port) = match text.parse() {
        Ok(port @ 1..) => ("localhost", port),
        _ => host_and_port(text)?,
    };
    let host = if host.eq_ignore_ascii_case("localhost") { "127.0.0.1" } else { host };
    let address: IpAddr = host.parse().map_err(|_| {
        format!("\"{host}\" is not an IP address; write it like 127.0.0.1:4420 or \"[::1]:4420\"")
    })?;
    Ok(SocketAddr::new(address.to_canonical(), port))
}

/// As `listen`, but NVMe's usual port is no default here.
pub fn metrics(text: &str) -> Parsed<SocketAddr> {
    let address = listen(text)?;
    if !text.trim().ends_with(&address.port().to_string()) {
        return Err(format!("\"{text}\" has no port; write it like 127.0.0.1:9713"));
    }
    Ok(address)
}

pub fn transport(text: &str) -> Parsed<Transport> {
    choice(text, &[("tcp", Transport::Tcp), ("rdma", Transport::Rdma)])
}

/// `tcp://host:port/nqn`.
pub fn remote(text: &str) -> Parsed<Remote> {
    let parts = text.trim().split_once("://").and_then(|(scheme, rest)| {
        let (address, subsystem) = rest.split_once('/')?;
        Some((scheme, address, subsystem))
    });
    let invalid =
        || format!("\"{text}\" is not like tcp://10.0.0.2:4420/nqn.2026-12.com.example:a");
    let (scheme, address, subsystem) = parts.ok_or_else(invalid)?;
    let (host, port) = host_and_port(address)?;
    if host.is_empty() || host.contains(char::is_whitespace) {
        return Err(invalid());
    }
    Ok(Remote {
        transport: transport(scheme)?,
        host: host.to_lowercase(),
        port,
        nqn: nqn(subsystem)?,
        ..Remote::default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_in_every_spelling() {
        for text in ["64K", "64k", "64 KiB", "64kib", "64Ki", "65536", "65_536", "0.0625MiB"] {
            assert_eq!((size(text), strip(text)), (Ok(65536), Ok(64)), "{text}");
        }
        assert_eq!(strip("64KB"), Ok(64));
        assert_eq!(member_size("100000000"), Ok(99_999_744));
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        assert!(size("2GB").unwrap_err().contains("write 2GiB"));
        assert!(strip("64").unwrap_err().contains("64KiB?"));
        let huge = format!("0.{}1K", "0".repeat(99));
        for text in ["", "K", "-1", "1,5G", "65.536", "1e9", "0.1K", "9999999P", "1é", &huge] {
            assert!(size(text).is_err(), "{text}");
        }
        for text in ["48K", "2K", "2M", "0"] {
            assert!(strip(text).is_err(), "{text}");
        }
    }

    #[test]
    fn pci_addresses() {
        for text in ["0000:5e:00.0", "5E:00.0", "0:5e:0.0"] {
            assert_eq!(pci_address(text).unwrap(), "0000:5e:00.0");
        }
        for text in ["5e:00", "5e:20.0", "5e:00.8", "+5:00.0", "a.img", "100:00.0"] {
            assert!(pci_address(text).is_err(), "{text}");
        }
    }

    #[test]
    fn addresses() {
        for text in ["127.0.0.1:4420", "127.0.0.1", "4420", "localhost", "[::ffff:127.0.0.1]"] {
            assert_eq!(listen(text).unwrap().to_string(), "127.0.0.1:4420");
        }
        assert_eq!(listen("[::1]:9").unwrap().to_string(), "[::1]:9");
        for text in ["0", "127.0.0.1:0", "127.0.0.1:70000", "70000", "storage:4420"] {
            assert!(listen(text).is_err(), "{text}");
        }
        let remote = remote("TCP://[::1]/nqn.2026-12.io.x:a/b").unwrap();
        assert_eq!((&*remote.host, remote.port), ("::1", 4420));
        assert_eq!(remote.nqn, "nqn.2026-12.io.x:a/b");
    }

    #[test]
    fn qualified_names() {
        assert!(
            nqn("nqn.2014-08.org.nvmexpress:uuid:11111111-2222-3333-4444-555555555555").is_ok()
        );
        for text in ["tank", "nqn.2026-12.io.x", "nqn.26-12.io:x", "nqn.2026-12.1io:x"] {
            assert!(nqn(text).is_err(), "{text}");
        }
    }

    #[test]
    fn core_lists() {
        assert_eq!(cores("2"), Ok(Cores::Count(2)));
        assert_eq!(cores("[2]"), Ok(Cores::List(vec![2])));
        assert_eq!(cores("5, 0-2,1"), Ok(Cores::List(vec![0, 1, 2, 5])));
        assert!(cores("0").is_err() && cores("3-1").is_err() && cores("[]").is_err());
    }
}
