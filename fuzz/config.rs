//! Reading and rewriting configuration files, which are in memory.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rdma_kv::check_config(data));
