//! What a control tells its driver.

use super::{DeviceId, Refusal, ReservationCommand};

/// How much a log line matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Notice,
    Warning,
    Error,
}

/// Something that the driver must act on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Recovery is done, and ports may be used.
    Started,
    /// The array cannot start or go on. Every request now fails. It stops by itself, so `Stopped`
    /// follows; after that the members can be assembled afresh.
    Failed(Refusal),
    /// A reshape begins or ends, so the array stops by itself, and `Stopped` follows. Open it again
    /// then, since it keeps its hold on the members. Submit the requests that fail meanwhile again.
    Reopening,
    /// The last event. The control and the lanes have no command outstanding, and may be dropped.
    Stopped,
    /// The result of the order that was given with this ticket.
    Answer { ticket: u64, result: Result<(), Refusal> },
    /// The array no longer uses this device. Commands for it may still be outstanding or queued:
    /// complete the queued ones with `Gone`, and prefer an unused id for the next device.
    Released(DeviceId),
    /// A command has outlived the time-out. Reset the device, so that its commands complete.
    Reset(DeviceId),
    /// Send the device this command, and give the result to
    /// [`Control::reservation_ended`](crate::Control::reservation_ended).
    Reservation { ticket: u64, device: DeviceId, command: ReservationCommand },
    /// The array now has this many blocks.
    Grown { blocks: u64 },
    /// A repair, loss or change of state, already rate-limited.
    Log { severity: Severity, message: String },
}
