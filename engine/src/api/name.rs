//! An array's name.

use std::fmt;
use std::ops::Deref;
use std::sync::OnceLock;

use super::{Refusal, RefusalKind};
use crate::format::geometry::MAX_NAME_BYTES;

/// It can change while any thread has it borrowed, because the earlier ones are kept.
pub struct Name {
    text: String,
    next: OnceLock<Box<Name>>,
}

impl Name {
    pub fn new(text: &str) -> Self {
        Self { text: text.into(), next: OnceLock::new() }
    }

    /// Refuses what no array can be called.
    pub fn check(text: &str) -> Result<(), Refusal> {
        if text.is_empty() || text.len() > MAX_NAME_BYTES || text.contains(char::is_control) {
            let message = format!(
                "an array's name must be 1 to {MAX_NAME_BYTES} bytes with no control characters; \
                 choose another"
            );
            return Err(Refusal::new(RefusalKind::Invalid, message));
        }
        Ok(())
    }

    /// Only one thread may call this.
    pub fn set(&self, text: &str) {
        if **self != *text {
            _ = self.latest().next.set(Box::new(Self::new(text)));
        }
    }

    fn latest(&self) -> &Self {
        std::iter::successors(Some(self), |name| name.next.get().map(|next| &**next))
            .last()
            .unwrap_or(self)
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.latest().text
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

/// One at a time, or a long list would overflow the stack.
impl Drop for Name {
    fn drop(&mut self) {
        while let Some(mut next) = self.next.take() {
            self.next = std::mem::take(&mut next.next);
        }
    }
}
