//! Where to connect, and with what limits.

use std::time::Duration;

use pyo3::prelude::*;
use rdma_kv_client::Options;

use crate::error::{InvalidError, exception};
use crate::fork;

#[pyclass(frozen, module = "rdma_kv._native")]
pub(crate) struct Target(Options);

#[pymethods]
impl Target {
    #[new]
    fn new(url: &str, timeout: Option<f64>, connect_timeout: f64) -> PyResult<Self> {
        let options = url.parse::<Options>().map_err(exception)?;
        let options = options
            .timeout(timeout.map(|it| seconds("timeout", it)).transpose()?)
            .connect_timeout(seconds("connect_timeout", connect_timeout)?);
        Ok(Self(options))
    }

    /// The two share what they learn of a cluster, so either finds it after its seed has failed.
    fn with_connections(&self, count: usize) -> Self {
        Self(self.0.clone().connections(count))
    }

    /// Its URL without the credentials.
    #[getter]
    fn address(&self) -> String {
        self.0.to_string()
    }
}

impl Target {
    /// For a connection that is about to be made.
    pub(crate) fn options(&self) -> PyResult<Options> {
        if self.address().starts_with("rdma:") {
            fork::claim_rdma()?;
        }
        Ok(self.0.clone())
    }
}

pub(crate) fn seconds(name: &str, time: f64) -> PyResult<Duration> {
    Duration::try_from_secs_f64(time).ok().filter(|time| !time.is_zero()).ok_or_else(|| {
        InvalidError::new_err(format!("{name} must be a positive number of seconds, not {time}"))
    })
}
