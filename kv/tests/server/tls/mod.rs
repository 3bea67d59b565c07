//! TLS, for clients and between servers.

#[cfg(not(feature = "tls"))]
mod absent;
#[cfg(feature = "tls")]
mod present;

/// It is public, and holds the certificates.
const _: fn() = || {
    fn is_as_released<T: Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    is_as_released::<rdma_kv::Config>();
};
