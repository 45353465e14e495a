//! csraid inside SPDK: the vbdev module, the target and the command line.
