//! `csraid status --serving`: whether hosts can use the arrays here. Another head would have the same
//! members missing and the same blocks lost, so those do not count.

use anyhow::Result;

use super::{FAILED, HEALTHY, Snapshot};
use crate::cli::show;
use crate::serve::client::Client;
use crate::serve::subsystem::Subsystem;
use crate::serve::{display, is_running};

pub fn run(client: &Client, snapshot: &Snapshot) -> Result<u8> {
    let stopped = "it is stopped, or none of its members is here";
    let mut obstacles: Vec<_> = snapshot.absent_arrays.iter().map(|it| (&**it, stopped)).collect();
    let subsystems = Subsystem::all(client)?;
    for array in &snapshot.arrays {
        let offers = |it: &Subsystem| it.exports(&array.name) && !it.listen_addresses.is_empty();
        // The target's own word counts where no namespace has the array's name.
        let offer = snapshot.offer_of(array).filter(|it| !it.whole_over_nvme);
        if !is_running(array) || array.lease_lapsed || array.namespace_outdated {
            obstacles.push((&array.name, array.reason.as_deref().unwrap_or("it is starting")));
        } else if !subsystems.iter().any(offers) && !offer.is_some_and(|it| it.served) {
            let problem = offer.and_then(|it| it.problems.first());
            obstacles.push((&array.name, problem.map_or("it is not exported", String::as_str)));
        }
    }
    if snapshot.arrays.is_empty() && obstacles.is_empty() {
        obstacles.push(("the target", "it has no arrays yet"));
    }
    for (name, why) in &obstacles {
        show(display::printable(&format!("{name}: {why}")));
    }
    Ok(if obstacles.is_empty() { HEALTHY } else { FAILED })
}
