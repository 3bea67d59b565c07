//! A primary of a cluster.

use pyo3::prelude::*;

/// A primary of a cluster, or the one server of a client that has no cluster.
#[pyclass(frozen, module = "rdma_kv")]
pub(crate) struct Node(pub(crate) rdma_kv_client::Node);

#[pymethods]
impl Node {
    /// The `HOST:PORT` by which its cluster names it. Outside a cluster, this is its URL.
    #[getter]
    fn name(&self) -> &str {
        self.0.name()
    }

    /// The URL by which the client has really reached it, or `None` if it could not.
    #[getter]
    fn address(&self) -> Option<String> {
        self.0.options().map(ToString::to_string)
    }

    /// One of rdma, shm, tcp, tls and unix, or `None` if it could not be reached.
    #[getter]
    fn transport(&self) -> Option<String> {
        Some(self.address()?.split_once(':')?.0.replace("valkeys", "tls"))
    }

    /// The first and the last slot of each of its ranges. Outside a cluster there are none.
    #[getter]
    fn slots(&self) -> Vec<(u16, u16)> {
        self.0.slots().iter().map(|range| (*range.start(), *range.end())).collect()
    }

    /// Whether `key` belongs on it.
    fn serves(&self, key: &Bound<'_, PyAny>) -> PyResult<bool> {
        crate::value::with_bytes(key, |key| self.0.serves(key))
    }

    fn __repr__(&self) -> String {
        let way = self.address().map_or_else(|| "out of reach".into(), |url| format!("at {url}"));
        format!("<rdma_kv.Node {} {way}>", self.name())
    }
}

pub(crate) fn nodes(nodes: Vec<rdma_kv_client::Node>) -> Vec<Node> {
    nodes.into_iter().map(Node).collect()
}
