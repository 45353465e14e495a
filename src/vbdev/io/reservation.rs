//! The engine's reservation commands, as NVMe commands to a member.

use std::sync::Arc;
use std::time::Duration;

use csraid_engine::{Registrants, ReservationCommand, ReservationError};
use spdk::passthru::{self, Error};
use spdk::task::sleep;

use super::member::Member;

const REGISTER: u8 = 0x0d;
const REPORT: u8 = 0x0e;
const ACQUIRE: u8 = 0x11;

// Fields of dword 10.
const UNREGISTER: u32 = 1;
const REPLACE_ANY_KEY: u32 = 2 | 1 << 3;
const PERSIST: u32 = 3 << 30;
const PREEMPT_AND_ABORT: u32 = 2;
const WRITE_EXCLUSIVE: u32 = 1 << 8;

const INVALID_OPCODE: Error = Error::Status(0, 0x01);
const INVALID_FIELD: Error = Error::Status(0, 0x02);
const WRONG_HOST_ID_FORMAT: Error = Error::Status(0, 0x18);
const CONFLICT: Error = Error::Status(0, 0x83);

/// It has room for 63 registrants.
const REPORT_BYTES: usize = 4096;

pub async fn perform(
    member: Arc<Member>,
    command: ReservationCommand,
) -> Result<Registrants, ReservationError> {
    let change = async |opcode, word, keys: [u64; 2]| {
        let data = keys.map(u64::to_le_bytes).concat();
        send(&member, opcode, [word, 0], &data).await.map(|_| Registrants::default())
    };
    let register = async |action, key| match change(REGISTER, action | PERSIST, [0, key]).await {
        Err(INVALID_FIELD) => change(REGISTER, action, [0, key]).await,
        result => result,
    };
    let result = match command {
        ReservationCommand::Report => report(&member).await,
        ReservationCommand::Register { key } => match register(0, key).await {
            // An earlier process had this host's identifier.
            Err(CONFLICT) => register(REPLACE_ANY_KEY, key).await,
            result => result,
        },
        ReservationCommand::Acquire { key } => change(ACQUIRE, WRITE_EXCLUSIVE, [key, 0]).await,
        ReservationCommand::Preempt { key, victim } => {
            change(ACQUIRE, WRITE_EXCLUSIVE | PREEMPT_AND_ABORT, [key, victim]).await
        }
        ReservationCommand::Unregister { key } => change(REGISTER, UNREGISTER, [key, 0]).await,
    };
    result.map_err(|error| match error {
        CONFLICT => ReservationError::Conflict,
        INVALID_OPCODE | INVALID_FIELD | Error::Refused => ReservationError::Unsupported,
        _ => ReservationError::Failed,
    })
}

async fn send(member: &Member, opcode: u8, words: [u32; 2], data: &[u8]) -> Result<Vec<u8>, Error> {
    loop {
        let channel = member.channel().ok_or(Error::NoMemory)?;
        match passthru::send(channel, opcode, words, data).await {
            Err(Error::NoMemory) if !member.is_gone() => sleep(Duration::from_millis(1)).await,
            result => return result,
        }
    }
}

/// Its form must match the size of the host's identifier, which is always the larger on a fabric.
async fn report(member: &Member) -> Result<Registrants, Error> {
    let ask = async |extended: bool| {
        let words = [REPORT_BYTES as u32 / 4 - 1, extended.into()];
        send(member, REPORT, words, &[0; REPORT_BYTES]).await.map(|it| parse(&it, extended))
    };
    match ask(true).await {
        Err(WRONG_HOST_ID_FORMAT) => ask(false).await,
        result => result,
    }
}

fn parse(report: &[u8], extended: bool) -> Registrants {
    // The header is as long as an entry.
    let (entry_bytes, key_at) = if extended { (64, 8) } else { (24, 16) };
    let (is_reserved, count) = (report[4] != 0, u16::from_le_bytes([report[5], report[6]]));
    let entries = report.chunks_exact(entry_bytes).skip(1).take(count.into());
    let key = |entry: &[u8]| u64::from_le_bytes(std::array::from_fn(|at| entry[key_at + at]));
    // A holder that is not listed is no head of ours, and neither is the key zero.
    let holder = entries.clone().find(|entry| entry[2] & 1 == 1).map_or(0, key);
    Registrants { keys: entries.map(key).collect(), holder: is_reserved.then_some(holder) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_report_are_read_and_a_wild_count_stops_at_the_end() {
        for (extended, entries, key_at) in [(true, [64, 128], 8), (false, [24, 48], 16)] {
            let mut report = vec![0; REPORT_BYTES];
            (report[entries[0] + key_at], report[entries[1] + key_at + 1]) = (7, 1);
            report[5] = 2;
            assert_eq!(parse(&report, extended), Registrants { keys: vec![7, 256], holder: None });
            (report[4], report[entries[1] + 2]) = (1, 1);
            assert_eq!(parse(&report, extended).holder, Some(256));
            report[6] = 0xff;
            assert_eq!(parse(&report, extended).keys.len(), REPORT_BYTES / entries[0] - 1);
        }
    }

    #[test]
    fn no_report_panics() {
        for extended in [false, true] {
            let mut good = vec![0; REPORT_BYTES];
            (good[4], good[5]) = (1, 2);
            crate::mutations::fuzz(&good, 72, |report| parse(&report, extended).keys.len() == 2);
        }
    }
}
