//! Reading RDB files, and writing what was read.

#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| rdma_kv_rdb::check_rdb(data));
