//! The DH-CHAP and TLS key files, of a host that may connect or of an NVMe-oF member.

use std::path::Path;

use crate::serve::config::fields::Fields;
use crate::serve::config::node::NodeResult;
use crate::serve::config::values;
use crate::serve::member::{Keys, Transport};

pub const KEYS: &[&str] = &["dhchap_key", "dhchap_controller_key", "tls_key"];

pub fn read(fields: &Fields<'_>, folder: &Path, transport: Transport) -> NodeResult<Keys> {
    let file = |key| {
        fields.parse(key, |text| {
            if text.starts_with("DHHC-1:") || text.starts_with("NVMeTLSkey-") {
                return Err("put the key in a file of mode 600, and give its path here".into());
            }
            values::path(folder, text)
        })
    };
    let keys = Keys {
        dhchap: file("dhchap_key")?,
        dhchap_controller: file("dhchap_controller_key")?,
        tls: file("tls_key")?,
    };
    if keys.dhchap_controller.is_some() && keys.dhchap.is_none() {
        let message = "`dhchap_controller_key` needs `dhchap_key` beside it";
        return Err(fields.error("dhchap_controller_key", message));
    }
    if keys.tls.is_some() && transport != Transport::Tcp {
        return Err(fields.error("tls_key", "TLS is for the tcp transport only"));
    }
    Ok(keys)
}
