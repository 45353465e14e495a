//! Pacing a lane's rebuild or scrub.
//!
//! A worker does a few rows in each *turn*. Turns are first come, first served: saved progress is
//! that of the slowest worker, so none may starve. While hosts are busy, one turn runs at a time,
//! with a rest after it that leaves them their share.

use std::cell::Cell;
use std::sync::Arc;

use crate::array::Array;
use crate::runtime::{Scheduler, Watched};
use crate::{BLOCK_SIZE, Micros};

/// Hosts count as busy for this long after a request.
const HOSTS_BUSY_FOR: Micros = 100_000;

/// A place in the queue for a turn.
#[derive(Clone, Copy)]
pub struct Place(u64);

/// A turn that is under way, and when it began.
pub struct Turn(Micros);

pub struct Throttle {
    array: Arc<Array>,
    /// The least time between two turns that `background_max_mb_per_sec` allows.
    spacing: Micros,
    places_given: Cell<u64>,
    turns_begun: Watched<u64>,
    turns_running: Watched<usize>,
    /// No turn begins before this time. It only ever moves later.
    rest_until: Cell<Micros>,
    scheduler: Scheduler,
}

impl Throttle {
    /// For turns of `rows` rows.
    pub fn new(array: &Arc<Array>, rows: usize, scheduler: &Scheduler) -> Self {
        // Every lane goes at this pace, and the limit is on their sum.
        let bytes = (rows * BLOCK_SIZE * array.lanes()) as u64;
        let rate = u64::from(array.options.background_max_mb_per_sec) << 20;
        Self {
            array: array.clone(),
            spacing: (bytes * 1_000_000).checked_div(rate).unwrap_or(0),
            places_given: Cell::new(0),
            turns_begun: scheduler.watched(0),
            turns_running: scheduler.watched(0),
            rest_until: Cell::new(0),
            scheduler: scheduler.clone(),
        }
    }

    fn are_hosts_busy(&self) -> bool {
        let is_recent = |request| !self.scheduler.has_come(request + HOSTS_BUSY_FOR);
        self.array.options.background_share_percent < 100
            && self.array.ports.last_request().is_some_and(is_recent)
    }

    pub fn queue(&self) -> Place {
        Place(self.places_given.replace(self.places_given.get() + 1))
    }

    /// Begins a turn, if it is that place's and the time has come. With `hurry`, any time will do.
    pub fn try_begin(&self, place: Place, hurry: bool) -> Option<Turn> {
        let rested = || {
            self.scheduler.has_come(self.rest_until.get())
                && (self.turns_running.get() == 0 || !self.are_hosts_busy())
        };
        if self.turns_begun.get() != place.0 || !(hurry || rested()) {
            return None;
        }
        if self.spacing > 0 {
            crossed!(BackgroundRate);
        }
        self.turns_begun.update(|turns| turns + 1);
        self.turns_running.update(|turns| turns + 1);
        self.rest(self.spacing);
        Some(Turn(self.scheduler.now()))
    }

    pub fn end(&self, Turn(began): Turn) {
        self.turns_running.update(|turns| turns - 1);
        if self.are_hosts_busy() {
            crossed!(HostsBusy);
            let share = u64::from(self.array.options.background_share_percent.max(1));
            self.rest(self.scheduler.now().saturating_sub(began) * (100 - share) / share);
        }
    }

    fn rest(&self, time: Micros) {
        self.rest_until.update(|until| until.max(self.scheduler.now() + time));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{array_with, holds, woken};
    use crate::{Level, Options};

    fn throttle(options: &Options) -> (Throttle, Scheduler) {
        let scheduler = Scheduler::default();
        scheduler.set_time(1_000_000);
        (Throttle::new(&array_with(Level::Raid5, 3, options), 16, &scheduler), scheduler)
    }

    #[test]
    fn with_no_host_turns_overlap_but_begin_in_order() {
        let (throttle, scheduler) = throttle(&Options::default());
        let [first, second] = [throttle.queue(), throttle.queue()];
        assert!(!holds(&scheduler, 2, || throttle.try_begin(second, true).is_some()));
        assert!(throttle.try_begin(first, false).is_some());
        assert_eq!(woken(&scheduler), [2]);
        assert!(throttle.try_begin(second, false).is_some());
    }

    #[test]
    fn busy_hosts_get_four_times_as_long_as_a_turn_took() {
        let (throttle, scheduler) = throttle(&Options::default());
        throttle.array.ports.note_request(1_000_000);
        let turn = throttle.try_begin(throttle.queue(), false).unwrap();
        let next = throttle.queue();
        assert!(throttle.try_begin(next, false).is_none());
        scheduler.set_time(1_000_100);
        throttle.end(turn);
        scheduler.set_time(1_000_499);
        assert!(throttle.try_begin(next, false).is_none());
        scheduler.set_time(1_000_500);
        assert!(throttle.try_begin(next, false).is_some());
        // A tenth of a second after their last request, they no longer count.
        let next = throttle.queue();
        scheduler.set_time(1_099_999);
        assert!(throttle.try_begin(next, false).is_none());
        scheduler.set_time(1_100_000);
        assert!(throttle.try_begin(next, false).is_some());
    }

    #[test]
    fn a_rate_limit_spaces_turns_out_unless_the_pass_is_cancelled() {
        let (throttle, scheduler) =
            throttle(&Options { background_max_mb_per_sec: 1, ..Options::default() });
        throttle.try_begin(throttle.queue(), false).unwrap();
        let next = throttle.queue();
        scheduler.set_time(1_062_499);
        assert!(throttle.try_begin(next, false).is_none());
        scheduler.set_time(1_062_500);
        assert!(throttle.try_begin(next, false).is_some());
        assert!(throttle.try_begin(throttle.queue(), true).is_some());
    }
}
