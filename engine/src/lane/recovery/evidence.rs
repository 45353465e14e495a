//! Reading all that the members hold of a row whose write a crash interrupted, for `resolve`.

use super::io::Io;
use super::resolve::{Evidence, Outcome, resolve};
use crate::array::OrFailed;
use crate::format::entry::Entry;
use crate::format::record::{Payload, RowChange};
use crate::lane::inline;

/// A row as its ready item describes it.
#[derive(Clone, Copy)]
pub struct Interrupted<'a> {
    pub change: &'a RowChange,
    pub old: &'a [Entry],
    pub new: &'a [Entry],
    pub payloads: &'a [Payload],
}

pub async fn decide(io: Io<'_>, row: Interrupted<'_>) -> OrFailed<Outcome> {
    let layout = io.lane.layout();
    if io.lane.checks().inline {
        return decide_inline(io, row).await;
    }
    let mut first = read(io, row).await?;
    let outcome = resolve(layout, io.lane.checks(), &first);
    if outcome.damaged.is_empty() {
        return Ok(outcome);
    }
    // Calling a block torn or lost is final, so everything is read a second time first. A block
    // that differs between the two readings was misread: either may verify, but neither may be
    // kept as found.
    let mut second = read(io, row).await?;
    for (column, home) in second.home.iter_mut().enumerate() {
        if *home != first.home[column] {
            let both = home.take().into_iter().chain(first.home[column].take());
            second.others.extend(both.map(|block| (column, block)));
        }
    }
    second.others.append(&mut first.others);
    Ok(resolve(layout, io.lane.checks(), &second))
}

/// The block is whole, and there is no other to read.
async fn decide_inline(io: Io<'_>, row: Interrupted<'_>) -> OrFailed<Outcome> {
    let both @ [old, new] = [row.old[0], row.new[0]];
    let entry = inline::settle(io.task, io.lane, row.change.row, both, io.pool.get(0)).await?;
    let if_so = |condition| row.change.changed.when(condition);
    Ok(Outcome {
        entries: vec![entry],
        blocks: Vec::new(),
        forward: if_so(entry == new),
        back: if_so(entry != new && entry == old),
        damaged: if_so(entry != new && entry != old),
    })
}

async fn read(io: Io<'_>, row: Interrupted<'_>) -> OrFailed<Evidence> {
    let (array, layout) = (&io.lane.array, io.lane.layout());
    let (rotation, at) = (layout.rotation(row.change.row), layout.home(row.change.row));
    let routes: Vec<_> =
        (0..layout.width).map(|it| array.members.route(rotation.slot(it))).collect();
    let in_sync = routes.iter().map(|route| (route.in_sync, at));
    let places: Vec<_> = in_sync.chain(routes.iter().map(|route| (route.rebuilding, at))).collect();
    let mut home = io.read(&places).await?;
    let rebuilding = home.split_off(layout.width).into_iter().enumerate();
    let mut evidence = Evidence {
        change: *row.change,
        old: row.old.to_vec(),
        new: row.new.to_vec(),
        home,
        others: rebuilding.filter_map(|(column, block)| Some((column, block?))).collect(),
        partials: Vec::new(),
        // A forced start may be using a stale member, whose old block would pass for a torn one.
        keep_torn: !array.forced,
    };
    for (payload, block) in row.payloads.iter().zip(io.read_payloads(row.payloads).await?) {
        let list = if payload.partial { &mut evidence.partials } else { &mut evidence.others };
        list.extend(block.map(|block| (payload.column, block)));
    }
    Ok(evidence)
}
