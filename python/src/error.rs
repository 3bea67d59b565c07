//! From the client's errors to the package's exceptions.

use std::io;

use pyo3::prelude::*;
use rdma_kv_client::Error;

pyo3::import_exception!(rdma_kv.errors, ConnectionError);
pyo3::import_exception!(rdma_kv.errors, ForkError);
pyo3::import_exception!(rdma_kv.errors, InvalidError);
pyo3::import_exception!(rdma_kv.errors, RegistrationError);
pyo3::import_exception!(rdma_kv.errors, ResponseError);
pyo3::import_exception!(rdma_kv.errors, TimeoutError);
pyo3::import_exception!(rdma_kv.errors, TooSmallError);

pub(crate) fn exception(error: Error) -> PyErr {
    let (text, may_have_run) = (error.to_string(), matches!(error, Error::Unanswered(_)));
    match error {
        Error::Unsent(cause) | Error::Unanswered(cause) => match cause.kind() {
            io::ErrorKind::TimedOut => TimeoutError::new_err((text, may_have_run)),
            _ => ConnectionError::new_err((text, may_have_run)),
        },
        Error::TooSmall { needed, .. } => TooSmallError::new_err((text, needed)),
        Error::Invalid(_) => InvalidError::new_err(text),
        _ => ResponseError::new_err(text),
    }
}

pub(crate) fn closed() -> PyErr {
    InvalidError::new_err("the client is closed")
}
