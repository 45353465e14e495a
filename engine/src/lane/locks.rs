//! Row locks. A row has one holder: a transaction, or a task that is verifying it.
//!
//! Transactions never wait while they hold a row, and the other tasks take rows in rising order,
//! so there is no deadlock. A waiting task is handed the row, so writes cannot starve it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasherDefault, Hasher};

use super::State;
use crate::runtime::{Halt, Task};
use crate::units::Row;

#[derive(Default)]
struct RowHasher(u64);

impl Hasher for RowHasher {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a row hashes as one u64");
    }

    fn write_u64(&mut self, row: u64) {
        self.0 = row.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

#[derive(Clone, Copy)]
struct Lock {
    task: u8,
    /// The row's place in the holder's transaction.
    place: u16,
    heir: Option<u8>,
}

pub struct Locks(HashMap<Row, Lock, BuildHasherDefault<RowHasher>>);

impl Locks {
    pub fn new(rows: usize) -> Self {
        // At under half full the table tidies itself in place, and never allocates again.
        Self(HashMap::with_capacity_and_hasher(2 * rows + 16, BuildHasherDefault::default()))
    }

    /// Takes the row for `task`, at `place`, if it is free. Returns its place with `task`: that
    /// one, or the one it had already. `None` if another task holds it.
    pub fn take(&mut self, row: Row, task: usize, place: usize) -> Option<usize> {
        let lock = Lock { task: task as u8, place: place as u16, heir: None };
        let lock = self.0.entry(row).or_insert(lock);
        (usize::from(lock.task) == task).then_some(lock.place.into())
    }

    fn take_or_queue(&mut self, row: Row, task: usize) -> bool {
        let taken = self.take(row, task, 0).is_some();
        if !taken && let Some(lock) = self.0.get_mut(&row) {
            lock.heir.get_or_insert(task as u8);
        }
        taken
    }

    pub fn release(&mut self, row: Row) {
        if let Entry::Occupied(mut held) = self.0.entry(row) {
            match held.get().heir {
                Some(task) => *held.get_mut() = Lock { task, place: 0, heir: None },
                None => drop(held.remove()),
            }
        }
    }
}

impl State {
    pub(super) async fn lock_rows(&self, task: &Task, first: Row, rows: usize) -> Result<(), Halt> {
        let mut held = 0;
        task.until(|| {
            let mut locks = self.locks.borrow_mut();
            held +=
                (held..rows).take_while(|&i| locks.take_or_queue(first.plus(i), task.id)).count();
            held == rows
        })
        .await
    }

    pub(super) fn unlock_rows(&self, first: Row, rows: usize) {
        self.unlock((0..rows).map(|index| first.plus(index)));
    }

    pub(super) fn unlock(&self, rows: impl Iterator<Item = Row>) {
        let mut locks = self.locks.borrow_mut();
        rows.for_each(|row| locks.release(row));
        self.may_admit.set(true);
        self.runtime.nudge();
    }
}
