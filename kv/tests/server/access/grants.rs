//! Memory that one side lets the other reach: direct transfer, and the table of a full sync.

use futures::io::{AsyncBufReadExt as _, AsyncWriteExt as _, BufReader};
use rdma_kv::block_on;
use rdma_kv::client::{Client, Error, Options};
use rdma_kv::fabric::{Access, Address, Buffer, Region, Remote};
use rdma_kv_protocol::stream::{Stream, StreamOptions};

use crate::data::populate;
use crate::process::{Server, assert_has, eventually};
use crate::rdma::device_ip;
use crate::replication::{assert_identical, await_field, primary, replica};

fn endpoints(transport: &str, server: &Server) -> (Options, Address) {
    if transport == "rdma" {
        let address = std::net::SocketAddr::from((device_ip(), server.port));
        return (Options::rdma(address.ip().to_string(), server.port), address.into());
    }
    let path = server.dir.path().join("shm");
    (Options::shm(&path), Address::Shm(path))
}

fn direct_transfer_has_the_rights_of_get_and_set(transport: &str) {
    let server = primary(transport, "");
    let mut admin = server.client();
    admin.pipeline(["SET secret hidden", "SET r open", "ACL SETUSER u on >pw +@all %R~r %W~w"]);
    block_on(async {
        let options = endpoints(transport, &server).0.user("u").password("pw");
        let client = Client::connect_with(options).await.unwrap();
        let region = Region::new(6, Access::READ | Access::WRITE).unwrap();
        region.write(0, b"......");
        let _grant = client.grant(&region).await.unwrap();
        let refused = |error: Error| assert_has(&error.to_string(), "NOPERM");
        assert_eq!(client.get_into("r", &region, ..).await.unwrap(), Some(4));
        client.set_from("w", &region, ..).await.unwrap();
        for key in ["secret", "w"] {
            refused(client.get_into(key, &region, ..).await.unwrap_err());
        }
        refused(client.set_from("r", &region, ..).await.unwrap_err());
        admin.call("ACL SETUSER u resetkeys");
        refused(client.set_from("w", &region, ..1).await.unwrap_err());

        let mut bytes = [0; 6];
        region.read(0, &mut bytes);
        assert_eq!(&bytes, b"open..");
    })
    .unwrap();
    assert_eq!(admin.call("MGET r w"), "*2 $4 open $6 open..");
    let stats = admin.call("INFO commandstats");
    assert!(stats.contains("cmdstat_getinto") && stats.contains("cmdstat_setfrom"), "{stats}");
}

fn the_table_is_closed_to_a_replica_that_loses_its_rights(transport: &str) {
    let server = primary(transport, "");
    let mut admin = server.client();
    for change in ["SETUSER r -psync", "DELUSER r"] {
        admin.call("ACL SETUSER r on >pw +replconf -psync");
        block_on(async {
            let (address, options) = (endpoints(transport, &server).1, StreamOptions::new());
            let mut stream = BufReader::new(Stream::connect(address, &options).await.unwrap());
            let direct = stream.get_ref().direct();
            let mut ask = async |request: &str, answer: &str| {
                stream.write_all(request.as_bytes()).await.unwrap();
                let mut line = String::new();
                while !line.starts_with(answer) {
                    line.clear();
                    assert_ne!(stream.read_line(&mut line).await.unwrap(), 0);
                }
                line
            };
            ask("AUTH r pw\r\nREPLCONF capa table\r\nPSYNC ? -1\r\n", "-NOPERM").await;
            admin.call("ACL SETUSER r +psync");
            let offer = ask("PSYNC ? -1\r\n", "$TABLE:").await;
            let numbers =
                Vec::from_iter(offer[7..].split_whitespace().map(|it| it.parse().unwrap()));
            let area = Remote { addr: numbers[0], len: 64, key: numbers[2] as u32 };
            let read = async || direct.read_more(Buffer::with_capacity(64).unwrap(), area).await.0;
            read().await.unwrap();
            admin.call(&format!("ACL {change}"));
            assert!(read().await.is_err());
        })
        .unwrap();
        assert_eq!(admin.number("connected_slaves"), 0);
    }
}

#[test]
fn grants_follow_rights_over_shm() {
    direct_transfer_has_the_rights_of_get_and_set("shm");
    the_table_is_closed_to_a_replica_that_loses_its_rights("shm");
}

#[test]
#[ignore = "needs an RDMA device: set RDMA_KV_TEST_ADDR"]
fn grants_follow_rights_over_rdma() {
    direct_transfer_has_the_rights_of_get_and_set("rdma");
    the_table_is_closed_to_a_replica_that_loses_its_rights("rdma");
}

#[test]
fn a_replica_follows_as_a_user_for_as_long_as_that_may() {
    let source = primary("shm", "--user repl on >pw +psync +replconf");
    populate(&source, 1);
    // The replica's own users have no say in what its primary sends.
    let flags = "--primaryuser repl --primaryauth pw --user default on nopass ~* +@all -@write";
    let (follower, mut admin) = (replica("shm", &source, flags), source.client());
    assert_identical(&source, &[&follower]);

    admin.pipeline(["MULTI", "ACL SETUSER repl -psync", "SET later 1", "EXEC"]);
    assert_eq!(admin.number("connected_slaves"), 0);
    await_field(&follower, "master_link_status", "down");
    eventually("it is refused", || admin.number("acl_access_denied_cmd") > 0);
    assert_eq!(follower.client().call("EXISTS later"), ":0");
    admin.call("ACL SETUSER repl +psync");
    assert_identical(&source, &[&follower]);
}
