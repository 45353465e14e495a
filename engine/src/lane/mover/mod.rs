//! The mover: the lane that carries out a migration, which is a reshape or an import.
//!
//! It has no shards. It reads blocks where they were, and gives them to the lanes of the new layout as
//! a host would, so that all that it moves is verified, journaled and repaired in the usual way.
//!
//! | file | job |
//! | --- | --- |
//! | `pass` | move the mark from one end to the other, a step at a time |
//! | `staging` | make a step durable, and move chunks of the former layout out of the way |
//! | `copy` | copy the blocks of one step |
//! | `hosts` | serve the requests that a port could not simply send to one side |
//! | `source` | read the volume that is being imported |
//! | `calls`, `parts` | its requests to the two layouts; the state that its flows share |

mod calls;
mod copy;
mod hosts;
mod parts;
mod pass;
mod source;
mod staging;

use std::rc::Rc;
use std::sync::Arc;

use self::parts::Parts;
use super::jobs::Taker;
use crate::array::Array;
use crate::runtime::Executor;
use crate::runtime::queue::Queue;
use crate::{Command, Driven, IoError, Micros, Token};

/// Its own member commands in flight at most. Those of its ports have the tokens above.
const TOKENS: usize = 256;

pub struct Mover {
    array: Arc<Array>,
    executor: Executor,
    /// `None` if there was no memory for them, and once it has stopped.
    parts: Option<Rc<Parts>>,
    tokens: usize,
}

impl Mover {
    pub fn new(array: &Arc<Array>) -> Self {
        let mut executor = Executor::new(array, Queue::new(0, TOKENS).unreported());
        let parts = match Parts::new(array, executor.scheduler()) {
            Ok(parts) => Rc::new(parts),
            Err(refusal) => {
                array.lifecycle.fail(refusal);
                array.lifecycle.set_mover_running(false);
                return Self { array: array.clone(), executor, parts: None, tokens: TOKENS };
            }
        };
        executor.spawn(|task| pass::run(task, parts.clone()));
        for number in 0..parts.copy_windows.count() {
            executor.spawn(|task| copy::run(task, parts.clone(), number));
        }
        for number in 0..parts.host_windows.count() {
            let taker = if number % 2 == 0 { Taker::RepairReads } else { Taker::Writes };
            executor.spawn(|task| hosts::run(task, parts.clone(), taker, number));
        }
        let tokens = TOKENS + parts.calls.tokens();
        Self { array: array.clone(), executor, parts: Some(parts), tokens }
    }
}

impl Driven for Mover {
    fn poll(&mut self, now: Micros) -> bool {
        let Some(parts) = &self.parts else { return false };
        let border = self.array.border();
        if self.array.lifecycle.has_failed() {
            // Nobody else would answer what was posted to a lane as it stopped.
            let stopped = self.array.every_lane().filter(|it| it.milestones.read(|it| it.stopped));
            stopped.for_each(|lane| lane.mailbox.fail_all());
        }
        parts.jobs.receive(&border.mailbox);
        let worked = parts.calls.poll(now) | self.executor.poll(now);
        // Until its calls have ended, the lanes and the members may be using its memory, or a host's.
        if !self.executor.is_finished() || !parts.calls.is_idle() {
            return worked;
        }
        self.executor.clear();
        parts.jobs.fail_all();
        border.mailbox.fail_all();
        self.parts = None;
        self.array.lifecycle.set_mover_running(false);
        true
    }

    fn issue(&mut self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        self.executor.issue(accept);
        if let Some(parts) = &self.parts {
            let above = |token: Token| Token(token.0 + TOKENS as u32);
            parts.calls.issue(&mut |it| accept(&Command { token: above(it.token), ..*it }));
        }
    }

    fn complete(&mut self, token: Token, result: Result<(), IoError>) {
        match token.0.checked_sub(TOKENS as u32).zip(self.parts.as_ref()) {
            Some((own, parts)) => parts.calls.complete(Token(own), result),
            None => self.executor.complete(token, result),
        }
    }

    fn tokens(&self) -> usize {
        self.tokens
    }
}
