//! The mover's requests to the two layouts, through ports of its own.
//!
//! A task starts any number of *calls*, and then waits for them all.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use crate::array::{Array, JobKind, Margins, OrFailed};
use crate::buffer::HostMemory;
use crate::port::{Extent, Port, Work};
use crate::runtime::{MAX_TASKS, Scheduler, Task, WatchedState};
use crate::units::HostBlock;
use crate::{Command, Driven, IoError, Micros, Refusal, RequestError, Token};

/// Calls that are open on one layout at most.
const DEPTH: usize = 128;

pub type CallResult = Result<(), RequestError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    New,
    Former,
}

#[derive(Clone)]
pub struct Call {
    pub side: Side,
    pub work: Work,
    pub blocks: Range<u64>,
    /// Starts at the first of them.
    pub memory: HostMemory,
    pub margins: Margins,
}

impl Call {
    pub fn read(side: Side, blocks: Range<u64>, memory: HostMemory) -> Self {
        Self { side, work: Work::Read, blocks, memory, margins: Margins::NONE }
    }

    pub fn job(side: Side, kind: JobKind, blocks: Range<u64>, memory: HostMemory) -> Self {
        Self { work: Work::Lanes(kind), ..Self::read(side, blocks, memory) }
    }

    /// The same for some of its blocks.
    pub fn part(&self, blocks: Range<u64>) -> Self {
        let Margins { before, after } = self.margins;
        let margins = Margins {
            before: if blocks.start == self.blocks.start { before } else { 0 },
            after: if blocks.end == self.blocks.end { after } else { 0 },
        };
        let memory = self.memory.after((blocks.start - self.blocks.start) as usize);
        Self { blocks, memory, margins, ..*self }
    }
}

pub struct Calls {
    /// By side.
    ports: RefCell<Vec<Port>>,
    port_tokens: Vec<u32>,
    /// By task: how many it has open, and the first error.
    open: WatchedState<Vec<(u32, CallResult)>>,
}

impl Calls {
    pub fn new(array: &Arc<Array>, scheduler: &Scheduler) -> Result<Self, Refusal> {
        let sides = [array].into_iter().chain(&array.former);
        let ports: Vec<_> = sides.map(|it| Port::for_mover(it, DEPTH)).collect::<Result<_, _>>()?;
        Ok(Self {
            port_tokens: ports.iter().map(|port| port.tokens() as u32).collect(),
            ports: RefCell::new(ports),
            open: scheduler.watched_state(vec![(0, Ok(())); MAX_TASKS]),
        })
    }

    /// One for no blocks is left out.
    pub async fn start(&self, task: &Task, call: Call) -> OrFailed {
        let Call { side, work, blocks: Range { start, end }, memory, margins } = call;
        if start >= end {
            return Ok(());
        }
        let extent = Extent { first: HostBlock(start), blocks: end - start, memory };
        let submit = |_: &_| {
            self.ports.borrow_mut()[side as usize].start(task.id as u64, work, extent, margins)
        };
        task.until(|| self.open.read(submit).is_ok()).await?;
        self.open.change_quietly()[task.id].0 += 1;
        Ok(())
    }

    /// Waits for the task's calls. Returns the first error.
    pub async fn finish(&self, task: &Task) -> OrFailed<CallResult> {
        task.until(|| self.open.read(|open| open[task.id].0 == 0)).await?;
        Ok(std::mem::replace(&mut self.open.change_quietly()[task.id].1, Ok(())))
    }

    pub async fn run(&self, task: &Task, call: Call) -> OrFailed<CallResult> {
        self.start(task, call).await?;
        self.finish(task).await
    }

    pub fn is_idle(&self) -> bool {
        self.ports.borrow().iter().all(Port::is_idle)
    }

    // As for any part of the engine. The ports' tokens follow each other.

    pub fn poll(&self, now: Micros) -> bool {
        let mut worked = false;
        for port in self.ports.borrow_mut().iter_mut() {
            worked |= port.poll(now);
            while let Some((task, result)) = port.next_finished() {
                self.open.update(|open| {
                    let (calls, first) = open[task as usize];
                    open[task as usize] = (calls - 1, first.and(result));
                });
                worked = true;
            }
        }
        worked
    }

    pub fn issue(&self, accept: &mut dyn FnMut(&Command<'_>) -> bool) {
        let mut first = 0;
        for (port, tokens) in self.ports.borrow_mut().iter_mut().zip(&self.port_tokens) {
            port.issue(&mut |it| accept(&Command { token: Token(first + it.token.0), ..*it }));
            first += tokens;
        }
    }

    pub fn complete(&self, token: Token, result: Result<(), IoError>) {
        match token.0.checked_sub(self.port_tokens[0]) {
            None => self.ports.borrow_mut()[0].complete(token, result),
            Some(own) => self.ports.borrow_mut()[1].complete(Token(own), result),
        }
    }

    pub fn tokens(&self) -> usize {
        self.port_tokens.iter().sum::<u32>() as usize
    }
}
