//! A build without the feature.

use crate::process::{Server, assert_has, free_port};

#[test]
fn tls_is_refused_with_the_name_of_the_feature() {
    const REASON: &str = "this build has no TLS: build it with the Cargo feature `tls`";
    assert_has(&Server::failure(&format!("--tls-port {}", free_port())), REASON);
    assert_has(&Server::start("").client().call("CONFIG SET tls-replication yes"), REASON);
}
