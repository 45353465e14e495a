//! A transaction: some rows that are written together, and the buffers for them.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use crate::Refusal;
use crate::array::{Array, Margins};
use crate::buffer::{Buf, Pool};
use crate::cache::Frame;
use crate::format::entry::Word;
use crate::format::layout::{Layout, Rotation};
use crate::format::record::RowChange;
use crate::lane::inline::Inlining;
use crate::lane::jobs::JobId;
use crate::lane::parts::Parts;
use crate::lane::repair::row_buffer::RowBuffer;
use crate::units::{Columns, MemberBlock, Row, Slots};

/// Most blocks of buffer for one transaction.
const ARENA_BLOCKS: usize = 1024;

/// How a row's new parity is worked out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// From the new blocks and the unchanged ones.
    ReconstructWrite,
    /// From the old parity and the old and new blocks.
    ReadModifyWrite,
    /// Not yet known: the whole row must first be read and repaired.
    RepairFirst,
}

/// One row of a transaction.
#[derive(Clone, Copy)]
pub struct RowWrite {
    /// What the journal says of it.
    pub change: RowChange,
    /// It is next after the row before it, in the same stripe and page.
    pub follows: bool,
    /// Its page. A row that does not follow holds a pin on that.
    pub frame: Frame,
    /// Its place among that page's rows.
    pub within: usize,
    pub rotation: Rotation,
    pub home: MemberBlock,
    /// Data columns that get new data. The rest of `change.changed` become unwritten or lost.
    pub written: Columns,
    /// Those of them that are copied from the host's memory as parity is worked out.
    pub uncopied: Columns,
    /// Those of `written` that keep some of their sectors.
    pub patched: Columns,
    /// Columns whose new block has yet to go in place.
    pub unsent: Columns,
    /// Columns to unmap on the members.
    pub discarded: Columns,
    /// Those of `change.changed` that a migration could not read.
    pub lost: Columns,
    /// Data columns that held data before.
    pub valid: Columns,
    pub method: Method,
    pub inlining: Inlining,
    /// Partial parity: that of the unchanged columns alone.
    pub partials: [Buf; 2],
    /// The write was refused, and the row stays as it was.
    pub undone: bool,
    /// A rebuild could not fill this row, and asked for new parity. The row ends with every block
    /// either on the new members or marked lost.
    pub for_rebuild: bool,
}

impl RowWrite {
    pub fn new(layout: &Layout, row: Row, frame: Frame, within: usize) -> Self {
        Self::at(row, frame, within, layout.rotation(row), layout.home(row))
    }

    fn at(row: Row, frame: Frame, within: usize, rotation: Rotation, home: MemberBlock) -> Self {
        Self {
            change: RowChange { row, ..RowChange::default() },
            follows: false,
            frame,
            within,
            rotation,
            home,
            written: Columns::EMPTY,
            uncopied: Columns::EMPTY,
            patched: Columns::EMPTY,
            unsent: Columns::EMPTY,
            discarded: Columns::EMPTY,
            lost: Columns::EMPTY,
            valid: Columns::EMPTY,
            method: Method::ReconstructWrite,
            inlining: Inlining::None,
            partials: [Buf::NONE; 2],
            undone: false,
            for_rebuild: false,
        }
    }

    /// The next row, as `new` would make it, if that is in the same stripe and page.
    pub fn following(&self, layout: &Layout) -> Option<Self> {
        let (row, within) = (self.change.row.plus(1), self.within + 1);
        (within < layout.page_rows as usize && row.0 & (layout.strip - 1) != 0).then(|| Self {
            follows: true,
            ..Self::at(row, self.frame, within, self.rotation, self.home.plus(1))
        })
    }

    /// Columns that hold data and keep it.
    pub fn unchanged(&self) -> Columns {
        self.valid - self.change.changed
    }

    /// Columns that hold data and keep some sectors of it.
    pub fn partly_kept(&self) -> Columns {
        self.patched & self.valid
    }

    /// Whether the row ends with data, and so with parity.
    pub fn has_parity(&self) -> bool {
        !(self.written | self.unchanged()).is_empty()
    }

    /// Columns that get a new block in place.
    pub fn rewritten(&self, layout: &Layout) -> Columns {
        let erased = self.change.changed.when(self.inlining == Inlining::Erase);
        self.written | erased | layout.parity_columns().when(self.has_parity())
    }

    /// Those of them that have gone there.
    pub fn sent(&self, layout: &Layout) -> Columns {
        (self.rewritten(layout) - self.unsent).when(!self.undone)
    }

    /// Whether a cut could hurt anything. If not, the row is written in place and only committed.
    pub fn needs_ready(&self) -> bool {
        let is_at_risk = match self.inlining {
            Inlining::None => !self.valid.is_empty() && self.has_parity(),
            inlining => inlining == Inlining::Change,
        };
        is_at_risk && !self.undone
    }

    /// Whether its entries can change, and so go into the commit.
    pub fn needs_commit(&self) -> bool {
        self.inlining != Inlining::Overwrite
    }

    /// Whether new parity would protect nothing that parity in place does not. No block stays as it
    /// is, and so many change that a cut can leave the row past solving in any case.
    pub fn is_all_overwritten(&self, layout: &Layout) -> bool {
        !layout.is_mirror()
            && self.unchanged().is_empty()
            && (self.written & self.valid).len() > layout.parities
    }

    /// The columns whose old blocks are needed, with `method`.
    pub fn reads(&self, layout: &Layout, method: Method) -> Columns {
        self.terms(layout, method) | self.partly_kept().when(method != Method::RepairFirst)
    }

    /// Those of them that go into parity.
    pub fn terms(&self, layout: &Layout, method: Method) -> Columns {
        match method {
            Method::ReconstructWrite => self.unchanged(),
            Method::ReadModifyWrite => (self.valid & self.change.changed) | layout.parity_columns(),
            Method::RepairFirst => Columns::EMPTY,
        }
    }

    /// The method that reads least, of those that need only the `available` columns.
    pub fn cheapest_method(&self, layout: &Layout, available: Columns) -> Option<Method> {
        if self.unchanged().is_empty() && self.partly_kept().is_subset(available) {
            return Some(Method::ReconstructWrite);
        }
        [Method::ReconstructWrite, Method::ReadModifyWrite]
            .into_iter()
            .filter(|&method| self.reads(layout, method).is_subset(available))
            .filter(|&method| method == Method::ReconstructWrite || !layout.is_mirror())
            .min_by_key(|&method| self.reads(layout, method).len())
    }
}

/// One block of a row of a transaction.
#[derive(Clone, Copy)]
pub struct BlockWrite {
    /// The job that changes it. `None` for a block that changes by being lost.
    pub job: Option<JobId>,
    /// The host's block, if `new` is to be a copy of it.
    pub host: Buf,
    pub new: Buf,
    pub old: Buf,
    pub margins: Margins,
}

/// A transaction's fixed buffers, and what it holds now.
pub struct Transaction {
    /// Also the number of its payload area.
    pub number: usize,
    pub rows: Vec<RowWrite>,
    /// By row, then column. Only the columns that a row uses are meaningful.
    pub blocks: Vec<BlockWrite>,
    /// The new entries, by row.
    pub entries: Vec<Word>,
    /// The jobs that it holds a reference to.
    pub jobs: Vec<JobId>,
    /// The slots that could be read when it was gathered.
    pub in_sync: Slots,
    /// Those of them that are best read.
    pub readable: Slots,
    /// A member has refused one of its writes, or it has given up waiting for space.
    pub was_refused: bool,
    /// Some new block is in a job's own memory, and not a copy.
    pub borrows: bool,
    /// Its rows have their final entries, and it no longer pins their pages.
    pub is_published: bool,
    /// The slots that it has abandoned reads of, until those end.
    pub stuck: Slots,
    /// For repairing a row.
    pub row_buffer: RowBuffer,
    pub arena: Rc<Pool>,
    taken: Cell<usize>,
    /// Blocks of the arena that its rows could need.
    reserved: usize,
}

impl Transaction {
    pub fn new(array: &Array, number: usize) -> Result<Self, Refusal> {
        let layout = &array.layout;
        let rows = layout.transaction_rows();
        let most = rows * (3 * layout.parities + layout.width + 2 * layout.data);
        let block = BlockWrite {
            job: None,
            host: Buf::NONE,
            new: Buf::NONE,
            old: Buf::NONE,
            margins: Margins::NONE,
        };
        Ok(Self {
            number,
            rows: Vec::with_capacity(rows),
            blocks: vec![block; rows * layout.width],
            entries: vec![Word::UNWRITTEN; rows * layout.row_words],
            jobs: Vec::with_capacity(rows * layout.data.min(8)),
            in_sync: Slots::EMPTY,
            was_refused: false,
            borrows: false,
            is_published: false,
            readable: Slots::EMPTY,
            stuck: Slots::EMPTY,
            row_buffer: RowBuffer::new(array, 1)?,
            arena: Rc::new(Pool::new(&array.memory, most.min(ARENA_BLOCKS))?),
            taken: Cell::new(0),
            reserved: 0,
        })
    }

    /// Its rows, by index, in runs that follow each other and have the same `key`.
    pub fn runs<K: PartialEq>(
        &self,
        key: impl Fn(&RowWrite) -> K,
    ) -> impl Iterator<Item = Range<usize>> {
        let runs = self.rows.chunk_by(move |row, next| next.follows && key(row) == key(next));
        runs.scan(0, |end, run| Some(std::mem::replace(end, *end + run.len())..*end))
    }

    /// Lets its jobs be answered. Nothing may use their memory after this.
    pub fn answer(&mut self, lane: &Parts) {
        self.jobs.drain(..).for_each(|id| lane.jobs.release(id));
    }

    /// Whether a read that it abandoned may yet land in its arena, which that read keeps a hold on.
    pub fn is_arena_in_use(&self) -> bool {
        Rc::strong_count(&self.arena) > 1 && !planted!(AbandonedBufferReused)
    }

    pub fn can_reserve(&self, bufs: usize) -> bool {
        self.reserved + bufs <= self.arena.len()
    }

    /// Sets blocks of the arena aside, so that `take_buf` cannot run out.
    pub fn reserve(&mut self, bufs: usize) {
        self.reserved += bufs;
    }

    /// A block of the arena. Successive ones are adjacent, so they can share a vector.
    pub fn take_buf(&self) -> Buf {
        self.arena.get(self.taken.replace(self.taken.get() + 1))
    }

    pub fn clear(&mut self) {
        (self.was_refused, self.borrows, self.is_published) = (false, false, false);
        self.rows.clear();
        self.taken.set(0);
        self.reserved = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Level;
    use crate::fixtures::array;

    fn overwrite(layout: &Layout, columns: &[usize]) -> RowWrite {
        let mut row = RowWrite::new(layout, Row(0), Frame(0), 0);
        row.written = columns.iter().copied().collect();
        (row.change.changed, row.valid) = (row.written, layout.data_columns());
        row
    }

    #[test]
    fn the_method_is_the_one_that_reads_least_of_what_is_there() {
        let layout = &array(Level::Raid5, 6).layout;
        let without = |column| Columns::ALL - Columns::of(column);
        let (one, four) = (overwrite(layout, &[1]), overwrite(layout, &[0, 1, 2, 3]));
        assert_eq!(one.cheapest_method(layout, Columns::ALL), Some(Method::ReadModifyWrite));
        assert_eq!(one.cheapest_method(layout, without(1)), Some(Method::ReconstructWrite));
        assert_eq!(four.cheapest_method(layout, Columns::ALL), Some(Method::ReconstructWrite));
        assert_eq!(four.cheapest_method(layout, without(4)), Some(Method::ReadModifyWrite));
        assert_eq!(one.cheapest_method(layout, without(1) & without(2)), None);
    }

    #[test]
    fn only_a_row_with_data_before_and_after_needs_a_ready_record() {
        let layout = &array(Level::Raid5, 3).layout;
        let both = overwrite(layout, &[0, 1]);
        assert!(both.needs_ready());
        assert!(!RowWrite { valid: Columns::EMPTY, ..both }.needs_ready());
        assert!(!RowWrite { written: Columns::EMPTY, ..both }.needs_ready());
    }
}
