//! Pacing a lane's rebuild or scrub.
//!
//! A worker does a few rows in each *turn*. Turns are first come, first served: saved progress is
//! that of the slowest worker, so none may starve. No turn begins while the array's `Pacer` rests
//! for the hosts' sake, unless the lane is behind the least rate. None begins above the highest.

use std::cell::Cell;
use std::sync::Arc;

use crate::array::{Array, Tuning};
use crate::runtime::{Scheduler, Watched};
use crate::{BLOCK_SIZE, Micros};

/// The least rate is kept over about this long: time lost or gained before that is forgotten.
const FLOOR_SPAN: Micros = 100_000;

/// A place in the queue for a turn.
#[derive(Clone, Copy)]
pub struct Place(u64);

/// A turn that is under way, and when it began.
pub struct Turn(Micros);

pub struct Throttle {
    array: Arc<Array>,
    /// Of each member, in a turn of every lane. All lanes go at one pace, and limits are on the sum.
    bytes: Cell<u64>,
    places_given: Cell<u64>,
    turns_begun: Watched<u64>,
    last_began: Cell<Micros>,
    /// The time up to which the turns so far have kept the least rate.
    floor_kept_until: Cell<Micros>,
    scheduler: Scheduler,
}

impl Throttle {
    /// For turns of `rows` rows.
    pub fn new(array: &Arc<Array>, rows: usize, scheduler: &Scheduler) -> Self {
        Self {
            array: array.clone(),
            bytes: Cell::new((rows * BLOCK_SIZE) as u64 * array.layout.lanes),
            places_given: Cell::new(0),
            turns_begun: scheduler.watched(0),
            last_began: Cell::new(0),
            floor_kept_until: Cell::new(0),
            scheduler: scheduler.clone(),
        }
    }

    /// For work whose turns differ: the last took this much of each member.
    pub fn set_turn_bytes(&self, bytes: u64) {
        self.bytes.set(bytes);
    }

    /// The time between turns at that rate. `None` for a rate of zero, which is no limit.
    fn spacing(&self, mb_per_sec: u32) -> Option<Micros> {
        (self.bytes.get() * 1_000_000).checked_div(u64::from(mb_per_sec) << 20)
    }

    fn is_time(&self, tuning: &Tuning) -> bool {
        let (Self { array, scheduler, .. }, share) = (self, tuning.background_share_percent);
        if let Some(spacing) = self.spacing(tuning.background_max_mb_per_sec) {
            crossed!(BackgroundRate);
            if !scheduler.has_come(self.last_began.get() + spacing) {
                return false;
            }
        }
        let rest = array.pacer.rest_until(scheduler.now(), share, || array.ports.activity());
        if rest.is_none_or(|until| scheduler.has_come(until)) {
            return true;
        }
        let is_behind = tuning.background_min_mb_per_sec != 0
            && scheduler.has_come(self.floor_kept_until.get());
        if is_behind {
            crossed!(BackgroundFloor);
        }
        is_behind
    }

    pub fn queue(&self) -> Place {
        Place(self.places_given.replace(self.places_given.get() + 1))
    }

    /// Begins a turn, if it is that place's and the time has come. With `hurry`, any time will do.
    pub fn try_begin(&self, place: Place, hurry: bool) -> Option<Turn> {
        if self.turns_begun.get() != place.0 {
            return None;
        }
        let (tuning, now) = (self.array.tuning(), self.scheduler.now());
        if !hurry && !self.is_time(&tuning) {
            return None;
        }
        self.turns_begun.update(|turns| turns + 1);
        self.last_began.set(now);
        let spacing = self.spacing(tuning.background_min_mb_per_sec).unwrap_or(0);
        let (earliest, latest) = (now.saturating_sub(FLOOR_SPAN), now + FLOOR_SPAN);
        self.floor_kept_until.update(|until| until.clamp(earliest, latest) + spacing);
        Some(Turn(now))
    }

    pub fn end(&self, Turn(began): Turn) {
        self.array.pacer.note_turn(self.scheduler.now().saturating_sub(began));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::array::HostActivity;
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

    /// Turns of 64 KiB in ten seconds, at most one each millisecond, beside hosts that are stuck.
    fn turns_beside_busy_hosts(background_min_mb_per_sec: u32) -> u32 {
        let (throttle, scheduler) =
            throttle(&Options { background_min_mb_per_sec, ..Options::default() });
        let (mut place, mut turns) = (throttle.queue(), 0);
        for now in (1_000_000..11_000_000).step_by(1000) {
            scheduler.set_time(now);
            let hosts = HostActivity { requests: 0, waited: 1000, last_seen: now };
            throttle.array.ports.add_activity(hosts);
            if throttle.try_begin(place, false).is_some() {
                (place, turns) = (throttle.queue(), turns + 1);
            }
        }
        turns
    }

    #[test]
    fn the_least_rate_counts_only_where_the_share_gives_less() {
        let [none, low, high] = [0, 5, 30].map(turns_beside_busy_hosts);
        assert!((1990..2010).contains(&none) && low.abs_diff(none) < 10, "{none}, {low}");
        assert!((4800..4900).contains(&high), "{high}");
    }

    #[test]
    fn a_rate_limit_spaces_turns_out_until_it_is_lifted_or_the_pass_is_cancelled() {
        let (throttle, scheduler) =
            throttle(&Options { background_max_mb_per_sec: 1, ..Options::default() });
        throttle.try_begin(throttle.queue(), false).unwrap();
        let next = throttle.queue();
        scheduler.set_time(1_062_499);
        assert!(throttle.try_begin(next, false).is_none());
        scheduler.set_time(1_062_500);
        assert!(throttle.try_begin(next, false).is_some());
        assert!(throttle.try_begin(throttle.queue(), true).is_some());
        throttle.array.tune(&Options::default());
        assert!(throttle.try_begin(throttle.queue(), false).is_some());
    }
}
