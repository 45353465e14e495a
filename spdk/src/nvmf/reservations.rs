//! Giving the target a bdev's persistent reservations, and taking each change of them.
//!
//! SPDK's callback for a change cannot wait. So it only tells the bdev, and `answers` holds the
//! host's answer until the bdev has made the change durable.

use std::ffi::{c_char, c_int};

use uuid::Uuid;

use super::answers::{self, Answers};
use super::backends::{Backends, Namespace};
use super::target::{COMPLETE, NOT_OURS, Opaque, Target};
use crate::sys;

type Info = sys::spdk_nvmf_reservation_info;

#[derive(Default)]
pub struct Reservations {
    /// NVMe's type, or 0.
    pub kind: u8,
    /// `None` for the types that all registrants hold.
    pub holder: Option<Uuid>,
    /// Each host identifier, and its key.
    pub registrants: Vec<(Uuid, u64)>,
}

/// These run on the app thread.
pub trait Persistent: Answers {
    /// The bdev is becoming a namespace, which starts with these.
    fn load(&self) -> Reservations;
    /// A host's command has led to these. SPDK reports each Register, but other commands only while
    /// they are to persist.
    fn changed(&self, now: Reservations, are_to_persist: bool);
}

/// Lets namespaces on `B`'s bdevs offer persistence. SPDK has one keeper for the whole process, so
/// no other namespace can from now on. Call it on the app thread. The error says why not.
pub fn keep_reservations<B: Backends>() -> Result<(), &'static str> {
    const SET_FEATURES: u8 = 9;
    let target = Target::get().ok_or("this application has no NVMe-oF target")?;
    let ops = sys::spdk_nvmf_ns_reservation_ops {
        is_ptpl_capable: Some(is_capable::<B>),
        update: Some(update::<B>),
        load: Some(load::<B>),
    };
    // SAFETY: this is the app thread, and with no namespace nothing calls what is replaced.
    unsafe {
        if target.subsystems().any(|it| target.namespaces(it).next().is_some()) {
            return Err("a subsystem has a namespace already");
        }
        (target.set_reservation_ops)(&ops);
        (target.set_handler)(SET_FEATURES, set_features::<B>);
    }
    Ok(())
}

/// # Safety
/// The namespace, and so its bdev, lives while the result is used.
unsafe fn backend<'a, B: Backends>(
    namespace: *const sys::spdk_nvmf_ns,
) -> Option<&'a dyn Namespace> {
    // SAFETY: as the caller promises.
    unsafe { B::of((Target::get()?.bdev)(namespace.cast_mut().cast())) }
}

unsafe extern "C" fn is_capable<B: Backends>(namespace: *const sys::spdk_nvmf_ns) -> bool {
    // SAFETY: SPDK asks about a namespace that it is using.
    unsafe { backend::<B>(namespace) }.is_some()
}

/// SPDK has identifiers as text.
type UuidText = [c_char; 37];

fn to_text(uuid: Uuid) -> UuidText {
    let mut text = [0; size_of::<UuidText>()];
    uuid.hyphenated().encode_lower(&mut text);
    text.map(|byte| byte as c_char)
}

fn from_text(text: &UuidText) -> Option<Uuid> {
    Uuid::try_parse_ascii(&text.map(|byte| byte as u8)[..text.len() - 1]).ok()
}

unsafe extern "C" fn load<B: Backends>(
    namespace: *const sys::spdk_nvmf_ns,
    info: *mut Info,
) -> c_int {
    // SAFETY: SPDK is adding this namespace, on the app thread, and `info` is ours to fill.
    unsafe {
        let (Some(target), Some(backend)) = (Target::get(), backend::<B>(namespace)) else {
            return -libc::ENODEV;
        };
        let Reservations { kind, holder, registrants } = backend.load();
        if backend.fails_over() || !registrants.is_empty() {
            answers::intercept::<B>();
        }
        let bdev = (target.bdev)(namespace.cast_mut().cast());
        backend.refresh_copies(bdev);
        // With no single holder, SPDK saves the key of a host that may have left since. It would
        // then refuse to load that, and it has no use for it.
        let held = registrants.iter().find(|it| Some(it.0) == holder);
        let mut found = Info {
            crkey: held.map_or(0, |it| it.1),
            rtype: kind,
            ptpl_activated: 1,
            bdev_uuid: to_text(Uuid::from_bytes((*bdev).uuid.u.raw)),
            holder_uuid: to_text(holder.unwrap_or_default()),
            ..Info::default()
        };
        for (place, &(host, rkey)) in found.registrants.iter_mut().zip(&registrants) {
            *place = sys::spdk_nvmf_registrant_info { rkey, host_uuid: to_text(host) };
            found.num_regs += 1;
        }
        info.write(found);
    }
    0
}

unsafe extern "C" fn update<B: Backends>(
    namespace: *const sys::spdk_nvmf_ns,
    info: *const Info,
) -> c_int {
    // SAFETY: SPDK is carrying out a command on this namespace, on the app thread.
    unsafe {
        let (Some(target), Some(backend)) = (Target::get(), backend::<B>(namespace)) else {
            return -libc::ENODEV;
        };
        answers::intercept::<B>();
        let info = &*info;
        let registrants = (info.registrants.iter().take(info.num_regs.into()))
            .filter_map(|it| Some((from_text(&it.host_uuid)?, it.rkey)))
            .collect();
        let holder = from_text(&info.holder_uuid);
        let now = Reservations { kind: info.rtype, holder, registrants };
        backend.changed(now, info.ptpl_activated != 0);
        backend.refresh_copies((target.bdev)(namespace.cast_mut().cast()));
    }
    0
}

/// SPDK fails a change of the Reservation Persistence feature, but makes it all the same, and tells
/// nobody. The members would then keep reservations that had ended, or lack ones that were to last.
unsafe extern "C" fn set_features<B: Backends>(request: Opaque) -> c_int {
    const RESERVATION_PERSISTENCE: u8 = 0x83;
    const NOT_CHANGEABLE: u16 = 0x10e;
    let Some(target) = Target::get() else { return NOT_OURS };
    // SAFETY: the request is a pending admin command, so its subsystem's namespaces stay.
    unsafe {
        let mut namespaces = target.namespaces((target.subsystem)(request));
        if (*(target.command)(request)).dword_10[0] != RESERVATION_PERSISTENCE
            || !namespaces.any(|it| backend::<B>(it.cast()).is_some())
        {
            return NOT_OURS;
        }
        (*(target.response)(request)).set_status(NOT_CHANGEABLE);
    }
    COMPLETE
}
