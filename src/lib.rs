//! The csraid bdev module for SPDK.
