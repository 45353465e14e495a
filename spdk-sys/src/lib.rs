//! SPDK's C interface, generated from the installed headers.
//!
//! Layouts differ between SPDK builds that share a soname. So start every struct from
//! `Default::default()`, which zeroes it, and name only the fields that upstream has.
#![allow(
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unnecessary_transmutes,
    unsafe_op_in_unsafe_fn,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
