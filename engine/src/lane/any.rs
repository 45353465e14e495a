//! What a driver knows as a lane: one that has shards, or a migration's mover.

use std::sync::Arc;

use super::ShardLane;
use super::mover::Mover;
use crate::array::Array;
use crate::{Command, Driven, IoError, Micros, Token};

/// A share of an array's work. Make it on the thread that is to drive it.
pub struct Lane(Kind);

enum Kind {
    Shards(ShardLane),
    Mover(Mover),
}

impl Lane {
    /// If memory runs out, the control reports `Event::Failed`.
    pub fn new(array: &Arc<Array>, number: usize) -> Self {
        let own = array.shared_lanes.len();
        Self(match &array.former {
            _ if number < own => Kind::Shards(ShardLane::new(array, number)),
            Some(former) if number - own < former.shared_lanes.len() => {
                Kind::Shards(ShardLane::new(former, number - own))
            }
            _ => Kind::Mover(Mover::new(array)),
        })
    }
}

impl Driven for Lane {
    #[inline]
    fn poll(&mut self, now: Micros) -> bool {
        match &mut self.0 {
            Kind::Shards(lane) => lane.poll(now),
            Kind::Mover(mover) => mover.poll(now),
        }
    }

    #[inline]
    fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        match &mut self.0 {
            Kind::Shards(lane) => lane.issue(accept),
            Kind::Mover(mover) => mover.issue(accept),
        }
    }

    #[inline]
    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        match &mut self.0 {
            Kind::Shards(lane) => lane.complete(token, result),
            Kind::Mover(mover) => mover.complete(token, result),
        }
    }

    fn tokens(&self) -> usize {
        match &self.0 {
            Kind::Shards(lane) => lane.tokens(),
            Kind::Mover(mover) => mover.tokens(),
        }
    }
}
