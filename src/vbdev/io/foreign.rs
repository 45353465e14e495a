//! Looking for other programs' data on a base bdev, before it is overwritten.

use std::io;
use std::sync::Arc;

use csraid_engine::Contents;

use super::member::Member;
use crate::file::unblock;
use crate::signatures::{self, Sample, Signature};

/// As [`Member::probe`], but a bdev is blank only if libblkid too finds nothing. It reads some
/// MiB more, so it is not for every bdev that appears.
pub async fn probe(member: &Arc<Member>) -> (u64, Contents) {
    let (bytes, contents) = member.probe().await;
    if !signatures::may_add_to(&contents) {
        return (bytes, contents);
    }
    (bytes, signatures::add_to(contents, search(member, bytes).await))
}

async fn search(member: &Arc<Member>, bytes: u64) -> io::Result<Vec<Signature>> {
    // Or each read would connect to a remote member anew, which with keys takes most of a second.
    let _channel = member.channel();
    let mut sample = unblock(move || Sample::new(bytes)).await?;
    loop {
        let wanted;
        (wanted, sample) = unblock(move || Ok((sample.wanted()?, sample))).await?;
        if wanted.is_empty() {
            return unblock(move || sample.signatures()).await;
        }
        for range in wanted {
            let Some(data) = member.read_in_time(range.clone()).await else {
                return Err(io::Error::other(format!("a read at byte {} failed", range.start)));
            };
            sample = unblock(move || sample.put(range.start, &data).map(|()| sample)).await?;
        }
    }
}
