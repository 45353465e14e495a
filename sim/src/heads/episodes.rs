//! A history of two heads. They race to create the array, and then go through some episodes. Most
//! begin from calm, and some on top of the last. In the end one head must serve all that was written.

use std::ops::Range;

use csraid_engine::{ArrayState, Fencing, Level, Micros, Order, Reshape, Status};
use fastrand::Rng;

use super::engine::Engine;
use super::network::{Link, Stage};
use super::referee::BLOCKS;
use super::{Cluster, SECOND, any_checksum};
use crate::campaign::Trial;
use crate::report::{Checked, Count, count, require, trace};

const EPISODES: usize = 6;
/// Once nothing is wrong, a head serves within this time, even if both lose a race or two.
const PATIENCE: Micros = 120 * SECOND;

type Episode = fn(&mut Cluster) -> Checked;

/// Each, and whether it checks something that holds only if it begins from calm.
const ALL: &[(&str, Episode, bool)] = &[
    ("a pause", pause, false),
    ("a partition", partition, false),
    ("a split", split, false),
    ("a kill", kill, false),
    ("a race to start", race, false),
    ("late commands", late_commands, false),
    ("slow answers", slow_answers, false),
    ("full members", full_members, false),
    ("a node restarts", node_restarts, false),
    ("an abrupt take-over", abrupt_take_over, false),
    ("a reshape", reshape, false),
    ("a reshape", reshape, false),
    ("an upgrade", upgrade, false),
    ("a take-over", take_over, true),
    ("a slow member", slow_member, true),
    ("a lone pause", lone_pause, true),
    ("a clean stop", clean_stop, true),
    ("a return after a stop", return_after_a_stop, true),
    ("a run behind the other's back", unseen_run, true),
];

pub fn run(trial: Trial) -> Checked {
    count(Count::TwoHeads);
    let cluster = &mut Cluster::new(Rng::with_seed(trial.seed), trial.flavour());
    cluster.site.network.late = [[0, 0], [150, 0]][cluster.site.rng.usize(..2)];
    cluster.run_for(2 * SECOND)?;
    calm(cluster)?;
    for _ in 0..EPISODES {
        let (name, episode, needs_calm) = ALL[cluster.site.rng.usize(..ALL.len())];
        if needs_calm || cluster.site.rng.u32(..3) != 0 {
            calm(cluster)?;
        }
        if needs_calm && cluster.site.referee.is_spoiled {
            continue;
        }
        trace!("== {} {name}", cluster.site.now);
        episode(cluster)?;
    }
    calm(cluster)?;
    read_all(cluster)
}

fn time(cluster: &mut Cluster, seconds: Range<u64>) -> Micros {
    cluster.site.rng.u64(seconds.start * SECOND..seconds.end * SECOND)
}

fn run_for_some(cluster: &mut Cluster, seconds: Range<u64>) -> Checked {
    let time = time(cluster, seconds);
    cluster.run_for(time)
}

/// A want of space is shown until a write has needed some and found it, which may be never.
fn trouble(status: &Status) -> Option<&String> {
    status.reason.as_ref().filter(|_| !status.out_of_space)
}

/// Ends every fault, and waits until one head has served on all members for a while, alone.
fn calm(cluster: &mut Cluster) -> Checked {
    trace!("== {} calm", cluster.site.now);
    let site = &mut cluster.site;
    site.network.late = [0; 2];
    site.network.links.iter_mut().for_each(|links| links.fill(Link::default()));
    site.nodes.iter_mut().for_each(|node| node.is_full = false);
    for head in &mut cluster.heads {
        (head.pause, head.take_over, head.hesitation) = (None, None, 1000);
        head.due = head.due.min(site.now);
    }
    let is_calm = |cluster: &Cluster| {
        let (site, active) = (&cluster.site, cluster.active());
        let is_whole = |engine: &Engine| {
            let status = engine.control.status();
            status.state == ArrayState::Online
                && trouble(&status).is_none()
                && status.reshape.is_none()
        };
        site.network.messages.iter().all(|it| it.due < site.now + 1000)
            && cluster.heads.iter().all(|head| !head.is_paused(site.now))
            && cluster.heads[1 - active].engine.is_none()
            && cluster.heads[active].serving().is_some_and(is_whole)
    };
    loop {
        cluster.run_until("one head to serve", PATIENCE, is_calm)?;
        let tenure = cluster.heads[cluster.active()].last_tenure;
        cluster.run_for(3 * SECOND)?;
        if cluster.site.referee.is_spoiled {
            return Ok(());
        } else if is_calm(cluster) && cluster.heads[cluster.active()].last_tenure == tenure {
            return check_fencing(cluster);
        }
    }
}

/// The head has reserved every member that takes reservations, and its status says so.
fn check_fencing(cluster: &Cluster) -> Checked {
    let (head, nodes) = (&cluster.heads[cluster.active()], &cluster.site.nodes);
    for (number, node) in nodes.iter().enumerate().filter(|it| it.1.has_reservations) {
        require!(node.holder == Some(head.id()), Ownership, "n{number} is not reserved");
    }
    let fencing = head.serving().and_then(|it| it.control.status().owner).map(|it| it.fencing);
    let all = nodes.iter().all(|node| node.has_reservations);
    let expected = if all { Fencing::Reservations } else { Fencing::Lease };
    require!(fencing == Some(expected), Report, "the fencing is shown as {fencing:?}");
    Ok(())
}

fn read_all(cluster: &mut Cluster) -> Checked {
    let active = cluster.active();
    cluster.heads[active].request_gap = 0;
    let is_idle =
        |cluster: &Cluster| cluster.heads[active].serving().is_some_and(|it| it.is_idle());
    for block in 0..=BLOCKS {
        cluster.run_until("a read", PATIENCE, is_idle)?;
        if let Some(engine) = &mut cluster.heads[active].engine {
            engine.submit(&mut cluster.site, block, false);
        }
    }
    Ok(())
}

fn pause(cluster: &mut Cluster) -> Checked {
    let (active, length) = (cluster.active(), time(cluster, 6..14));
    cluster.heads[active].pause = Some(length);
    if cluster.site.rng.bool() {
        // The other may then be paused while it claims the members.
        run_for_some(cluster, 7..10)?;
        cluster.heads[1 - active].pause = Some(time(cluster, 0..12));
    }
    run_for_some(cluster, 8..20)
}

/// The active head loses some nodes, and the other may lose the rest.
fn partition(cluster: &mut Cluster) -> Checked {
    count(Count::Partition);
    let (active, until) = (cluster.active(), cluster.site.now + time(cluster, 5..25));
    let nodes = cluster.site.nodes.len();
    let (kept, is_mutual) = (cluster.site.rng.usize(..nodes.min(3)), cluster.site.rng.bool());
    let mut order: Vec<_> = (0..nodes).collect();
    cluster.site.rng.shuffle(&mut order);
    let links = &mut cluster.site.network.links;
    order[kept..].iter().for_each(|&node| links[active][node].cut_until = until);
    order[..kept]
        .iter()
        .filter(|_| is_mutual)
        .for_each(|&it| links[1 - active][it].cut_until = until);
    cluster.run_for(2 * SECOND)?;
    if let Some(engine) = cluster.heads[active].engine.as_mut().filter(|_| cluster.site.rng.bool())
    {
        order[kept..].iter().for_each(|&node| engine.hot_remove(&mut cluster.site, node));
    }
    run_for_some(cluster, 8..25)
}

/// The active head keeps one node, and the other has the rest, for long enough to start on them.
fn split(cluster: &mut Cluster) -> Checked {
    count(Count::Partition);
    let (active, until) = (cluster.active(), cluster.site.now + time(cluster, 12..25));
    let kept = cluster.site.rng.usize(..cluster.site.nodes.len());
    for node in 0..cluster.site.nodes.len() {
        let side = if node == kept { 1 - active } else { active };
        cluster.site.network.links[side][node].cut_until = until;
    }
    run_for_some(cluster, 12..25)
}

fn kill(cluster: &mut Cluster) -> Checked {
    let (side, due) = (cluster.active(), cluster.site.now + time(cluster, 0..12));
    cluster.heads[side].replace(&mut cluster.site, due);
    run_for_some(cluster, 0..15)
}

/// Both heads find the array free or silent at once, and their commands cross.
fn race(cluster: &mut Cluster) -> Checked {
    let active = cluster.active();
    cluster.heads[1 - active].due = Micros::MAX;
    if let Some(engine) = cluster.heads[active].engine.as_mut().filter(|_| cluster.site.rng.bool())
    {
        engine.control.stop();
        let end = cluster.site.now + SECOND / 5;
        cluster.run_until("the stop", SECOND, |it| {
            it.heads[active].engine.is_none() || it.site.now > end
        })?;
    }
    let (due, hesitation) =
        (cluster.site.now, [1000, 1000, 4 * SECOND][cluster.site.rng.usize(..3)]);
    for head in &mut cluster.heads {
        head.replace(&mut cluster.site, due);
        head.hesitation = hesitation;
    }
    cluster.site.network.late[0] = [0, 50, 300][cluster.site.rng.usize(..3)];
    run_for_some(cluster, 12..30)
}

fn late_commands(cluster: &mut Cluster) -> Checked {
    cluster.site.network.late = [cluster.site.rng.u32(20..400), cluster.site.rng.u32(..5)];
    run_for_some(cluster, 20..40)
}

/// The active head's answers come back late, and then it is cut off.
fn slow_answers(cluster: &mut Cluster) -> Checked {
    let (active, delay) = (cluster.active(), SECOND / 2 + time(cluster, 0..1));
    cluster.site.network.links[active].iter_mut().for_each(|link| link.delay = delay);
    run_for_some(cluster, 5..12)?;
    let until = cluster.site.now + time(cluster, 8..14);
    cluster.site.network.links[active].fill(Link { cut_until: until, delay: 0 });
    run_for_some(cluster, 12..20)
}

/// The holder can renew only by reading. The other head sees silence, and claims once there is room.
fn full_members(cluster: &mut Cluster) -> Checked {
    let active = cluster.active();
    cluster.site.nodes.iter_mut().for_each(|node| node.is_full = true);
    run_for_some(cluster, 4..14)?;
    cluster.site.nodes.iter_mut().for_each(|node| node.is_full = false);
    if cluster.site.rng.bool() {
        let until = cluster.site.now + time(cluster, 1..8);
        cluster.site.network.links[active].iter_mut().for_each(|link| link.cut_until = until);
    }
    run_for_some(cluster, 3..10)
}

fn node_restarts(cluster: &mut Cluster) -> Checked {
    let (active, site) = (cluster.active(), &mut cluster.site);
    let node = site.rng.usize(..site.nodes.len());
    if let Some(engine) = cluster.heads[active].engine.as_mut().filter(|_| site.rng.bool()) {
        engine.hot_remove(site, node);
    }
    site.nodes[node].restart();
    // Their heads send them again.
    let under_way =
        site.network.messages.iter_mut().filter(|it| it.node == node && !it.has_ended());
    under_way.for_each(|message| message.stage = Stage::Sent);
    run_for_some(cluster, 0..3)
}

/// Gives the active head an order, and something befalls it while that is carried out.
fn interrupt(cluster: &mut Cluster, order: Order) -> Checked {
    let active = cluster.active();
    if let Some(engine) = cluster.heads[active].engine.as_mut().filter(|it| it.is_serving()) {
        engine.order(order);
    }
    let most = 1 << cluster.site.rng.u32(10..21);
    let time = cluster.site.rng.u64(..most);
    cluster.run_for(time)?;
    let faults: [Episode; 6] = [pause, partition, split, kill, late_commands, abrupt_take_over];
    faults[cluster.site.rng.usize(..faults.len())](cluster)
}

fn reshape(cluster: &mut Cluster) -> Checked {
    let rng = &mut cluster.site.rng;
    let (strip_size_kb, checksum) = (Some(4 << rng.u32(..5)), Some(any_checksum(rng)));
    interrupt(cluster, Order::Reshape(Reshape { strip_size_kb, checksum, ..Reshape::default() }))
}

fn upgrade(cluster: &mut Cluster) -> Checked {
    interrupt(cluster, Order::Upgrade)
}

/// With any fault under way. Only reservations make that safe.
fn abrupt_take_over(cluster: &mut Cluster) -> Checked {
    let other = 1 - cluster.active();
    cluster.site.network.late[1] = 10;
    run_for_some(cluster, 0..2)?;
    cluster.heads[other].take_over = Some(true);
    run_for_some(cluster, 1..6)
}

/// From a head that can reach its members, or is paused. That one stops in time, with no reservation.
fn take_over(cluster: &mut Cluster) -> Checked {
    let active = cluster.active();
    if cluster.site.rng.bool() {
        let length = time(cluster, 2..6);
        cluster.heads[active].pause_now(&mut cluster.site, length);
    }
    cluster.heads[1 - active].take_over =
        Some(cluster.site.nodes.iter().all(|it| it.has_reservations));
    cluster
        .run_until("the take-over", 3 * SECOND, |it| it.heads[1 - active].serving().is_some())?;
    cluster.run_for(6 * SECOND)
}

/// Requires the active head to keep the array through `fault`, and to answer hosts.
fn keeps_serving(cluster: &mut Cluster, fault: impl FnOnce(&mut Cluster) -> Checked) -> Checked {
    let active = cluster.active();
    let start = |cluster: &Cluster| cluster.heads[active].serving().map(|engine| engine.id);
    let before = start(cluster);
    fault(cluster)?;
    require!(start(cluster) == before, Availability, "head{active} has lost the array");
    let status = cluster.heads[active].serving().map(|engine| engine.control.status());
    let reason = status.as_ref().and_then(trouble);
    require!(reason.is_none(), Availability, "head{active} is held up: {reason:?}");
    Ok(())
}

fn slow_member(cluster: &mut Cluster) -> Checked {
    if cluster.site.spec.level == Level::Single {
        return Ok(());
    }
    keeps_serving(cluster, |cluster| {
        let (active, node) = (cluster.active(), cluster.site.rng.usize(..cluster.site.nodes.len()));
        cluster.site.network.links[active][node].delay = time(cluster, 4..12);
        cluster.run_for(25 * SECOND)
    })
}

/// However long a head was paused, it goes on if no other has come.
fn lone_pause(cluster: &mut Cluster) -> Checked {
    keeps_serving(cluster, |cluster| {
        let (active, length) = (cluster.active(), time(cluster, 1..100));
        cluster.heads[1 - active].pause_now(&mut cluster.site, length + SECOND);
        cluster.heads[active].pause_now(&mut cluster.site, length);
        cluster.run_for(length)?;
        let successes = cluster.site.referee.successes;
        cluster.run_until("an answer", SECOND, |it| it.site.referee.successes > successes)?;
        cluster.run_for(3 * SECOND)
    })
}

fn stop(cluster: &mut Cluster, side: usize) -> Checked {
    cluster.heads[side].engine.iter_mut().for_each(|engine| engine.control.stop());
    cluster.run_until("the stop", SECOND, |it| it.heads[side].engine.is_none())
}

/// One head reads the members while they are free. Before it starts, the other has come and gone.
fn unseen_run(cluster: &mut Cluster) -> Checked {
    let (active, other) = (cluster.active(), 1 - cluster.active());
    cluster.heads[other].due = Micros::MAX;
    stop(cluster, active)?;
    (cluster.heads[other].due, cluster.heads[other].hesitation) = (0, 10 * SECOND);
    cluster.run_for(SECOND)?;
    stop(cluster, active)?;
    cluster.heads[active].due = cluster.site.now + 10 * SECOND;
    cluster.run_for(10 * SECOND)
}

/// A head is cut off with writes on their way. When they arrive, its successor has come and gone.
fn return_after_a_stop(cluster: &mut Cluster) -> Checked {
    let (active, other) = (cluster.active(), 1 - cluster.active());
    let until = cluster.site.now + 18 * SECOND;
    cluster.site.network.links[active].fill(Link { cut_until: until, delay: 0 });
    cluster.run_until("the other head", 15 * SECOND, |it| it.heads[other].serving().is_some())?;
    stop(cluster, other)?;
    cluster.heads[other].due = until + SECOND;
    cluster.run_for(until + SECOND - cluster.site.now)
}

/// The other head does not wait after it.
fn clean_stop(cluster: &mut Cluster) -> Checked {
    let active = cluster.active();
    stop(cluster, active)?;
    cluster.heads[active].due = cluster.site.now + 2 * SECOND;
    cluster.run_until("the other head", SECOND, |it| it.heads[1 - active].serving().is_some())
}
