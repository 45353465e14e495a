//! A port while blocks are moving: which side of the mark each request goes to.
//!
//! One that lies wholly in a reshape's former layout goes to a second port, on that layout. The mover
//! serves those that neither port can.

use std::ops::Range;
use std::sync::Arc;

use super::Port;
use crate::array::{Array, Crossing, Pass};
use crate::{Busy, Refusal, Request, RequestError, RequestKind};

/// What the port itself is to do with a request.
pub enum Left {
    Nothing,
    Serve,
    PostToMover,
}

pub struct Across {
    array: Arc<Array>,
    pub former: Option<Port>,
    /// The host's tag and the pass of each request that that port has, by the tag that it has there.
    open: Vec<Option<(u64, Pass)>>,
    spare: Vec<usize>,
}

impl Across {
    pub fn new(array: &Arc<Array>, depth: usize) -> Result<Self, Refusal> {
        let former = array.former.as_ref().map(|former| Port::new(former, depth)).transpose()?;
        Ok(Self {
            array: array.clone(),
            former,
            open: vec![None; depth],
            spare: (0..depth).collect(),
        })
    }

    /// `blocks` are those that it touches. It covers them whole, unless it `has_margins`.
    ///
    /// # Safety
    /// As for [`Port::submit`].
    pub unsafe fn route(
        &mut self,
        request: Request,
        blocks: Range<u64>,
        has_margins: bool,
    ) -> Result<Left, Busy> {
        if self.former.is_none() && request.kind == RequestKind::Write && !has_margins {
            // An import leaves alone what hosts have written.
            return Ok(Left::Serve);
        }
        let border = self.array.border();
        let (unmoved, pass) = match border.cross(&blocks, request.kind != RequestKind::Read) {
            Crossing::Moved => return Ok(Left::Serve),
            Crossing::Fenced => return Ok(Left::PostToMover),
            Crossing::Unmoved(unmoved, pass) => (unmoved, pass),
        };
        let Some(former) = self.former.as_mut().filter(|_| unmoved == blocks) else {
            border.give_back(pass);
            return Ok(Left::PostToMover);
        };
        let Some(tag) = self.spare.pop() else {
            border.give_back(pass);
            return Err(Busy);
        };
        self.open[tag] = Some((request.tag, pass));
        // SAFETY: the caller's promise.
        let submitted = unsafe { former.submit(Request { tag: tag as u64, ..request }) };
        invariant!(submitted.is_ok(), "that port has room for a request under each tag");
        Ok(Left::Nothing)
    }

    pub fn next_finished(&mut self) -> Option<(u64, Result<(), RequestError>)> {
        let (own, result) = self.former.as_mut()?.next_finished()?;
        let (tag, pass) = self.open[own as usize].take().expect("a request finishes once");
        self.spare.push(own as usize);
        self.array.border().give_back(pass);
        Some((tag, result))
    }
}
