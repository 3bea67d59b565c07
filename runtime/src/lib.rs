//! A thread-per-core async runtime driven by RDMA completions.
