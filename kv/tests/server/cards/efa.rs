//! A host on which `rxe1` has no reliable-connection queue pairs.

use super::*;
use crate::client::Client;
use crate::process::{assert_has, free_port};

const REASON: &str = "it has no reliable-connection queue pairs";

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn the_check_says_that_it_cannot_work() {
    let check = Command::new(BINARY).args(["--check", "--port", &free_port().to_string()]).output();
    let report = String::from_utf8(check.unwrap().stdout).unwrap();
    assert_has(&report, &format!("warning  rxe1 cannot be used: {REASON}"));
    assert_has(&report, "ok       rxe0: isolation=windows");
}

#[test]
#[ignore = "needs a card's profile: set RDMA_KV_CARD"]
fn a_listener_names_the_device_that_it_cannot_open() {
    let server = start("");
    assert_has(&server.log(), &format!("cannot use rxe1: {REASON}"));
    let mut client = Client::rdma(on_device(server.port)).unwrap();
    assert_has(&client.call("INFO rdma"), &format!("rdma_fault_rxe1:{REASON}"));

    let its_address = env::var("RDMA_KV_TEST_ADDR2").unwrap();
    assert_has(&Server::failure(&format!("--rdma-bind {its_address}")), REASON);
}
