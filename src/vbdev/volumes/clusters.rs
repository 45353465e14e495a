//! What volumes' I/O needs of the store: a cluster's place, a cluster of its own, or giving one back.
//!
//! A new cluster is filled, and then committed, and only then entered in the map. So no host sees what
//! an earlier owner left in it, and no write is answered while a cut could still take its cluster away.

use std::rc::Rc;
use std::sync::Arc;

use csraid_engine::Uuid;
use spdk::dma::Buffer;
use spdk::io::Kind;
use spdk::relay::{Done, Fault};
use spdk::task::{self, oneshot};

use super::pages::is_zero;
use super::pool::{Pool, Want, pause};
use super::store::{Entry, Store};
use super::turns::Turn;
use crate::vbdev::io::cluster_map::Place;
use crate::vbdev::io::thin::{Thin, fault_while_down};

/// Places that are looked up together.
const NEIGHBOURS: u64 = 64;
/// The clusters of one commit take this much at most, which bounds the memory for copies.
const BATCH_BYTES: u64 = 16 << 20;
/// A copy leaves pieces of this size unwritten if they are zeros.
const PIECE: usize = 64 << 10;

/// The store, for I/O. With `writes`, a transaction has begun.
async fn enter(pool: &Pool, turn: &Turn<'_>, writes: bool) -> Result<Rc<Store>, Fault> {
    let store = pool.load(turn, false).await.map_err(|_| fault_while_down(&pool.array))?;
    if writes && pool.array.is_read_only() {
        return Err(Fault::WRITE_PROTECTED);
    } else if writes {
        store.begin().await?;
    }
    Ok(store)
}

fn volume_of(pool: &Pool, store: &Store, volume: Uuid) -> Result<(Arc<Thin>, Entry), Fault> {
    let found = pool.thin(volume).zip(store.entry(volume)).ok_or(Fault::FAILED)?;
    if found.0.reservations.is_outdated() { Err(fault_while_down(&pool.array)) } else { Ok(found) }
}

fn look_up(store: &Store, thin: &Thin, entry: &Entry, cluster: u64) -> Done {
    let (first, end) = (cluster - cluster % NEIGHBOURS, thin.map.clusters());
    // One that is being allocated is known, and the store is ahead of its commit.
    for unknown in (first..end.min(first + NEIGHBOURS)).filter(|&it| !thin.map.is_known(it)) {
        thin.map.set(unknown, store.place(entry, unknown));
    }
    if cluster < end { Ok(()) } else { Err(Fault::INVALID) }
}

/// It waits for the turn only if the volume is paused.
pub async fn place(pool: &Pool, volume: Uuid, cluster: u64) -> Done {
    if let Some(store) = pool.current()
        && let Ok((thin, entry)) = volume_of(pool, &store, volume)
        && !thin.map.is_paused()
    {
        return look_up(&store, &thin, &entry, cluster);
    }
    let turn = pool.turns.take().await;
    let store = enter(pool, &turn, false).await?;
    let (thin, entry) = volume_of(pool, &store, volume)?;
    thin.map.set_paused(false);
    look_up(&store, &thin, &entry, cluster)
}

/// One cluster that is to become a volume's own.
struct Job {
    thin: Arc<Thin>,
    entry: Entry,
    cluster: u64,
    /// The array's cluster to copy.
    source: Option<u32>,
    answers: Vec<oneshot::Sender<Done>>,
}

fn answer(answers: Vec<oneshot::Sender<Done>>, done: Done) {
    answers.into_iter().for_each(|it| _ = it.send(done));
}

/// Wants that wait for the turn meanwhile are served together.
pub async fn own(pool: &Pool, want: Want) {
    pool.wants.borrow_mut().push_back(want);
    let turn = pool.turns.take().await;
    if pool.wants.borrow().is_empty() {
        return;
    }
    match enter(pool, &turn, true).await {
        Ok(store) => allocate(pool, &store, gather(pool, &store)).await,
        Err(fault) => {
            answer(pool.wants.take().into_iter().map(|it| it.answer).collect(), Err(fault))
        }
    }
}

fn gather(pool: &Pool, store: &Store) -> Vec<Job> {
    let mut jobs: Vec<Job> = Vec::new();
    while (jobs.len() as u64) < BATCH_BYTES / store.layout().cluster_bytes
        && let Some(Want { volume, cluster, keeps, answer }) = pool.wants.borrow_mut().pop_front()
    {
        if let Some(job) =
            jobs.iter_mut().find(|it| (it.entry.uuid, it.cluster) == (volume, cluster))
        {
            job.answers.push(answer);
            continue;
        }
        let found = volume_of(pool, store, volume).and_then(|(thin, entry)| {
            look_up(store, &thin, &entry, cluster)
                .map(|()| (store.place(&entry, cluster), thin, entry))
        });
        match found {
            Ok((Place::Own(_), ..)) => _ = answer.send(Ok(())),
            Ok((place, thin, entry)) => {
                let source =
                    if let (Place::Shared(at), true) = (place, keeps) { Some(at) } else { None };
                jobs.push(Job { thin, entry, cluster, source, answers: vec![answer] });
            }
            Err(fault) => _ = answer.send(Err(fault)),
        }
    }
    jobs
}

async fn allocate(pool: &Pool, store: &Store, jobs: Vec<Job>) {
    let (size, reserve) = (store.layout().cluster_bytes, store.reserve(0));
    // The sources are read first, so that a lost block in one fails only its own writes.
    let read = async |job: &Job| match job.source.filter(|_| store.has_room(reserve)) {
        Some(at) => pool.relay.read(u64::from(at) * size, size as usize).await.map(Some),
        None => Ok(None),
    };
    let copies = task::all(jobs.iter().map(read)).await;
    let (mut placed, mut fills, mut outcome) = (Vec::new(), Vec::new(), Ok(()));
    for (job, copy) in jobs.into_iter().zip(copies) {
        match copy {
            Err(fault) => answer(job.answers, Err(fault)),
            Ok(_) if outcome.is_err() => answer(job.answers, Err(Fault::FAILED)),
            Ok(_) if !store.has_room(reserve) => answer(job.answers, Err(Fault::NO_SPACE)),
            Ok(copy) => {
                outcome = store.blobs.allocate(job.entry.blob, job.cluster).await;
                let place = store.place(&job.entry, job.cluster);
                if let (Place::Own(at), Ok(())) = (place, &outcome) {
                    store.to_discard.borrow_mut().remove(&at.into());
                    fills.push(fill(pool, u64::from(at) * size, size, copy));
                }
                placed.push((job, place));
            }
        }
    }
    let done = match task::all(fills).await.into_iter().collect::<Done>() {
        Ok(()) => store.commit(outcome).await,
        failed => failed.inspect_err(|_| store.spoil()),
    };
    for (job, place) in placed {
        if done.is_ok() {
            job.thin.map.set(job.cluster, place);
        }
        answer(job.answers, done);
    }
    if done.is_ok() {
        pool.watch_space();
        store.settle().await;
    }
}

async fn fill(pool: &Pool, offset: u64, size: u64, copy: Option<Buffer>) -> Done {
    let pieces: Vec<_> = copy.iter().flat_map(|it| it.chunks(PIECE)).map(is_zero).collect();
    let copy = match copy {
        Some(copy) if !pieces.contains(&true) => {
            return pool.relay.transfer(Kind::Write, offset, copy).await.1;
        }
        copy => copy,
    };
    pool.relay.unmap(offset, size).await?;
    let mut start = 0;
    for run in pieces.chunk_by(|a, b| a == b) {
        let end = start + run.len() * PIECE;
        if let (Some(copy), false) = (&copy, run[0]) {
            pool.relay.write(offset + start as u64, &copy[start..end]).await?;
        }
        start = end;
    }
    Ok(())
}

/// The clusters read as zeros already. With a parent they must stay, to hide its blocks.
pub async fn release(pool: &Pool, volume: Uuid, clusters: Vec<u64>) -> Done {
    let turn = pool.turns.take().await;
    let store = enter(pool, &turn, true).await?;
    let (thin, entry) = volume_of(pool, &store, volume)?;
    if entry.parent.is_some() {
        return Ok(());
    }
    // Or a write that is in flight to one might land once it was another volume's.
    pause(&thin, &turn).await;
    clusters.iter().for_each(|&it| thin.map.set(it, Place::Hole));
    thin.map.set_paused(false);
    let release_all = async {
        for &cluster in &clusters {
            store.blobs.release(entry.blob, cluster).await?;
            thin.map.set(cluster, store.place(&entry, cluster));
        }
        Ok(())
    };
    store.commit(release_all.await).await?;
    store.blobs.take_unmapped();
    pool.watch_space();
    store.settle().await;
    Ok(())
}

/// Has the array discard what a deletion freed, a little in each turn. No data depends on it: it
/// spares rebuilds and scrubs, and gives thin members their space back.
pub async fn discard_freed(pool: &Pool) {
    const BYTES_IN_A_TURN: u64 = 256 << 20;
    loop {
        let _turn = pool.turns.take().await;
        let Some(store) = pool.current().filter(|_| pool.check_open().is_ok()) else { return };
        let size = store.layout().cluster_bytes;
        let next = || store.to_discard.borrow_mut().pop_first();
        let clusters: Vec<_> =
            std::iter::from_fn(next).take((BYTES_IN_A_TURN / size) as usize).collect();
        let runs = clusters.chunk_by(|a, b| a + 1 == *b);
        let done =
            task::all(runs.map(|run| pool.relay.unmap(run[0] * size, run.len() as u64 * size)))
                .await;
        if clusters.is_empty() || done.iter().any(Result::is_err) {
            return;
        }
    }
}
