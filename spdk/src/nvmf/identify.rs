//! Amending what SPDK's NVMe-oF target answers to Identify, which has facts that no bdev can state.

use std::ffi::c_int;

use super::backends::Backends;
use super::target::{COMPLETE, NOT_OURS, Opaque, Target};

pub const PAGE_BYTES: usize = 4096;
pub type Page = [u8; PAGE_BYTES];

/// Which of Identify's data structures a page is.
#[derive(Clone, Copy)]
pub enum Structure {
    /// CNS 0. One command moves `max_transfer` bytes at most.
    Namespace { max_transfer: u64 },
    /// CNS 6, for the NVM command set.
    NvmController,
    /// CNS 8.
    IndependentNamespace,
}

pub trait Identify {
    /// Changes SPDK's page about this bdev, or about a controller that has it. It runs on any thread.
    fn amend(&self, structure: Structure, page: &mut Page);
}

/// Call it from a constructor. The target has room for one handler, so one that the application
/// sets later takes the place of this. It does nothing if the application has no target.
pub fn amend_identify<B: Backends>() {
    const IDENTIFY: u8 = 6;
    if let Some(target) = Target::get() {
        // SAFETY: it only stores the handler.
        unsafe { (target.set_handler)(IDENTIFY, identify::<B>) }
    }
}

/// SPDK's structures have fields of 8 bytes.
#[repr(align(8))]
struct Aligned(Page);

unsafe extern "C" fn identify<B: Backends>(request: Opaque) -> c_int {
    const MDTS: usize = 77;
    let Some(target) = Target::get() else { return NOT_OURS };
    // SAFETY: the request is a pending admin command, so its controller lives. SPDK changes a
    // subsystem's namespaces, and lets their bdevs go, only while no admin command is running.
    unsafe {
        let (command, subsystem) = (&*(target.command)(request), (target.subsystem)(request));
        let (controller, response) = ((target.controller)(request), (target.response)(request));
        let is_of_controller = command.dword_10[0] == 6;
        let ours = (target.namespaces(subsystem))
            .filter(|&it| is_of_controller || (target.namespace_id)(it) == command.namespace)
            .find_map(|it| B::of((target.bdev)(it)));
        let Aligned(page) = &mut Aligned([0; _]);
        // A buffer that is too short is for SPDK to refuse.
        let Some(backend) =
            ours.filter(|_| (target.read_back)(request, page, PAGE_BYTES) == PAGE_BYTES)
        else {
            return NOT_OURS;
        };
        let structure = match (command.dword_10[0], command.dword_11[3]) {
            (0, _) => {
                (target.identify_controller)(controller, page);
                let max_transfer = (PAGE_BYTES as u64) << page[MDTS];
                page.fill(0);
                (target.identify_namespace)(controller, command, response, page);
                Structure::Namespace { max_transfer }
            }
            (6, 0) => {
                (target.identify_command_set)(controller, command, response, page, PAGE_BYTES);
                Structure::NvmController
            }
            (8, _) => {
                (target.identify_independent)(controller, command, response, page);
                Structure::IndependentNamespace
            }
            _ => return NOT_OURS,
        };
        // A namespace that this host may not see is all zeros, and stays so.
        if page.iter().any(|&byte| byte != 0) {
            backend.amend(structure, page);
        }
        (target.answer)(request, page, PAGE_BYTES);
        COMPLETE
    }
}
