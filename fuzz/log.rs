//! Reading the manifest and the increments of an append-only file.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rdma_kv::check_log(data));
