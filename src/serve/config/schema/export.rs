//! `export`: where an array is served, and to which hosts.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::keys::{self, KEYS};
use crate::serve::config::fields::Fields;
use crate::serve::config::node::{Node, NodeResult, Value};
use crate::serve::config::{Array, Export, Host, Local, values};
use crate::serve::member::{Keys, Member, Source, Transport};

const MAX_HOSTS: usize = 1024;
const NVME: &[&str] = &["nqn", "listen", "transport", "hosts", "failover"];
const NEARBY: &[&str] = &["local", "vhost"];

#[derive(Default)]
pub struct Exports {
    pub nvme: Option<Export>,
    pub local: Option<Local>,
    pub vhost: Option<PathBuf>,
}

/// `earlier` has the arrays that come before this one in the file.
pub fn read(
    node: &Node,
    folder: &Path,
    array: &str,
    members: &[Member],
    earlier: &[Array],
) -> NodeResult<Exports> {
    let fields = Fields::of(node, "`export`", &[NVME, NEARBY].concat())?;
    let wish = fields.parse("local", |text| match text.trim().eq_ignore_ascii_case("auto") {
        true => Ok(None),
        false => values::boolean(text).map(Some).map_err(|why| why + ", nor auto"),
    })?;
    let local = wish.filter(|&it| it != Some(false));
    let local = local.map(|it| Local { path: link_for(array), is_required: it.is_some() });
    let vhost = fields.parse("vhost", |text| values::path(folder, text))?;
    let overlaps =
        |other: &PathBuf| vhost.iter().any(|it| it.starts_with(other) || other.starts_with(it));
    if earlier.iter().filter_map(|it| it.vhost.as_ref()).any(overlaps) {
        return Err(fields
            .error("vhost", "another array's `vhost` is at, above or below this one; change one"));
    }
    // Any user of this machine could connect to a port on loopback, so none is opened unasked.
    let has_nvme =
        NVME.iter().any(|key| fields.get(key).is_some()) || (local.is_none() && vhost.is_none());
    let nvme = has_nvme.then(|| nvme(&fields, folder, array, members, earlier)).transpose()?;
    Ok(Exports { nvme, local, vhost })
}

/// Linux too writes `!` for a slash in a device's name.
fn link_for(array: &str) -> PathBuf {
    let escape = if array.starts_with('.') { "!" } else { "" };
    Path::new("/dev/csraid").join(format!("{escape}{}", array.replace('/', "!")))
}

fn nvme(
    fields: &Fields<'_>,
    folder: &Path,
    array: &str,
    members: &[Member],
    earlier: &[Array],
) -> NodeResult<Export> {
    let transport = fields.parse("transport", values::transport)?.unwrap_or_default();
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, values::NVME_PORT));
    let listen = fields.parse("listen", values::listen)?.unwrap_or(loopback);
    let nqn = fields.parse("nqn", values::nqn)?;
    // Linux passes an NQN in a list of options, which a comma would cut short.
    let nqn =
        nqn.unwrap_or_else(|| format!("nqn.2026-12.io.csraid:{}", array.replace([' ', ','], "-")));
    let hosts = match fields.get("hosts") {
        Some(hosts) => read_hosts(hosts, folder, transport)?,
        None if listen.ip().is_loopback() => None,
        None => {
            return Err(fields.error(
                "listen",
                format!(
                    "other machines can reach {listen}, so say who may connect: list their \
                         NQNs under `hosts`, or write `hosts: any`"
                ),
            ));
        }
    };
    let is_remote = |member: &Member| matches!(member.source, Source::Nvmeof(_));
    let failover = fields.parse("failover", values::boolean)?;
    let failover = failover.unwrap_or_else(|| members.iter().all(is_remote));
    let export = Export { nqn, transport, listen, hosts, failover };
    for other in earlier.iter().filter_map(|array| array.export.as_ref()) {
        if other.nqn == export.nqn {
            return Err(fields.error("nqn", "two arrays have this `nqn`; change one"));
        }
        let (ours, theirs) = (listen.ip(), other.listen.ip());
        let clash = if ours == theirs {
            other.uses_tls() != export.uses_tls()
        } else {
            ours.is_unspecified() || theirs.is_unspecified()
        };
        if clash && other.transport == transport && other.listen.port() == listen.port() {
            let message = "arrays that share a port must agree on its address and on TLS; \
                               give this one another port";
            return Err(fields.error("listen", message));
        }
    }
    Ok(export)
}

/// `None` admits any host.
fn read_hosts(node: &Node, folder: &Path, transport: Transport) -> NodeResult<Option<Vec<Host>>> {
    let items = match &node.value {
        Value::List(items) => items,
        _ => std::slice::from_ref(node),
    };
    let any = |item: &Node| item.text("").is_ok_and(|text| text.eq_ignore_ascii_case("any"));
    if matches!(items, [only] if any(only)) {
        return Ok(None);
    }
    if items.is_empty() || items.len() > MAX_HOSTS {
        return Err(node.error(format!("list 1 to {MAX_HOSTS} hosts, or write `hosts: any`")));
    }
    let mut hosts: Vec<Host> = Vec::new();
    for item in items {
        let host = if let Value::Text(_) = item.value {
            Host { nqn: item.parse("`hosts`", values::nqn)?, keys: Keys::default() }
        } else {
            let fields = Fields::of(item, "a host", &[&["nqn"], KEYS].concat())?;
            let nqn = fields.parse("nqn", values::nqn)?.ok_or_else(|| fields.missing("nqn"))?;
            Host { nqn, keys: keys::read(&fields, folder, transport)? }
        };
        if hosts.iter().any(|other| other.nqn == host.nqn) {
            return Err(item.error("this host is listed twice; keep one"));
        }
        if hosts.iter().any(|other| other.keys.tls.is_some() != host.keys.tls.is_some()) {
            return Err(item.error("TLS covers the whole port: give every host a `tls_key`"));
        }
        hosts.push(host);
    }
    Ok(Some(hosts))
}
