//! A disk that is full, broken or stuck.

use std::io::Write;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use super::{Disk, await_rewrite, files, rewrite, start_in};
use crate::client::Client;
use crate::data::{Crowd, contents, populate};
use crate::process::{assert_has, eventually, loopback};

const NO_SPACE: &str = "-MISCONF Errors writing to the AOF file: No space left on device";

fn has_reply(client: &mut Client) -> bool {
    let stream = client.stream();
    stream.set_nonblocking(true).unwrap();
    let has_reply = stream.peek(&mut [0]).is_ok();
    stream.set_nonblocking(false).unwrap();
    has_reply
}

#[test]
fn on_a_full_disk_writes_get_an_error_until_there_is_room() {
    for policy in ["always", "everysec"] {
        let disk = Disk::start(&format!("--appendfsync {policy}"));
        let [mut first, mut second] = [(); 2].map(|()| disk.server.client());
        first.call("SET kept 1");
        disk.set("full", true);
        assert_eq!(first.call("SET doubtful 1"), NO_SPACE);
        assert!(first.is_closed());
        assert_eq!(second.pipeline(["SET refused 1", "GET kept"]), [NO_SPACE, "$1 1"]);
        assert_eq!(second.call("WAITAOF 1 0 0"), NO_SPACE);
        assert_eq!(second.info("aof_last_write_status"), "err");
        assert_has(&second.call("SHUTDOWN"), "Errors trying to SHUTDOWN");
        assert_has(
            &disk.server.log(),
            "cannot append to the append-only file, so writes are refused",
        );

        disk.set("full", false);
        eventually("writes go on", || second.call("SET later 1") == "+OK");
        assert_eq!(second.call("WAITAOF 1 0 0"), "*2 :1 :0");
        assert_eq!(second.number("aof_rewrites"), 1, "it goes on within the torn command");
        let expected = contents(&disk.server);
        assert_eq!(contents(&start_in(disk.cut_power(None), "")), expected);
    }
}

#[test]
fn after_a_failed_sync_the_file_is_not_trusted_again() {
    for policy in ["always", "everysec"] {
        let disk = Disk::start(&format!("--appendfsync {policy}"));
        let crowd = Crowd::start(&disk.server, 50, |client, n| {
            let reply = client.try_call(&format!("SET k{n} v"))?;
            assert!(reply == "+OK" || reply.starts_with("-MISCONF"), "{reply}");
            thread::sleep(Duration::from_millis(1));
            Some((n, reply == "+OK"))
        });
        let mut admin = disk.server.client();
        eventually("they write", || admin.call("DBSIZE").len() > 3);
        disk.set("broken", true);
        eventually("a rewrite has failed too", || admin.info("aof_last_bgrewrite_status") == "err");
        assert_has(&admin.call("SET k v"), "-MISCONF Errors writing to the AOF file");
        disk.set("broken", false);
        eventually("writes go on", || admin.call("SET k v") == "+OK");
        let acknowledged =
            crowd.stop().into_iter().filter(|it| it.1).map(|it| format!("EXISTS k{}", it.0));
        assert_eq!(admin.call("WAITAOF 1 0 0"), "*2 :1 :0");
        assert_eq!(files(&disk.server).len(), 3);
        let restarted = start_in(disk.cut_power(None), "");
        assert!(restarted.client().pipeline(acknowledged).iter().all(|it| it == ":1"), "{policy}");
    }
}

#[test]
fn a_rewrite_that_fails_leaves_the_log_as_it_was() {
    let disk = Disk::start("--appendfsync always");
    populate(&disk.server, 1);
    let mut client = disk.server.client();
    disk.set("full", true);
    rewrite(&mut client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "err");
    assert_has(&disk.server.log(), "cannot rewrite the append-only file: ");
    disk.set("full", false);
    assert_eq!(client.call("SET later 1"), "+OK");
    let expected = contents(&disk.server);
    assert_eq!(contents(&start_in(disk.cut_power(None), "")), expected);
}

#[test]
fn a_rewrite_mends_a_file_that_takes_no_more_and_switching_off_ends_the_refusals() {
    let disk = Disk::start("");
    disk.set("full", true);
    assert_eq!(disk.server.client().call("SET doubtful 1"), NO_SPACE);
    let mut client = disk.server.client();
    client.call("BGREWRITEAOF");
    eventually("that has failed", || client.number("aof_rewrites_consecutive_failures") > 1);
    assert_eq!(client.pipeline(["CONFIG SET appendonly no", "INCR n"]), ["+OK", ":1"]);
    disk.set("full", false);
    client.call("CONFIG SET appendonly yes");
    await_rewrite(&mut client);
    assert_eq!(client.pipeline(["INCR n", "WAITAOF 1 0 0"]), [":2", "*2 :1 :0"]);
    assert_eq!(start_in(disk.cut_power(None), "").client().call("MGET doubtful n"), "*2 $1 1 $1 2");
}

#[test]
fn a_write_from_before_the_file_was_on_is_not_put_in_doubt_by_its_failure() {
    let disk = Disk::start("--appendonly no");
    let [mut early, mut late] = [(); 2].map(|()| disk.server.client());
    assert_eq!(early.call("INCR n"), ":1");
    late.call("CONFIG SET appendonly yes");
    await_rewrite(&mut late);
    disk.set("full", true);
    assert_eq!(late.call("SET doubtful 1"), NO_SPACE);
    assert_eq!([early.call("PING"), early.call("PING")], ["+PONG"; 2]);
}

#[test]
fn no_reply_leaves_before_its_write_is_safe_and_no_core_waits() {
    for policy in ["always", "everysec"] {
        let disk = Disk::start(&format!("--appendfsync {policy} --io-threads 1 --shmsocket shm"));
        let [mut writer, mut blocked, mut reader] = [(); 3].map(|()| disk.server.client());
        let shm = rdma_kv::fabric::Address::Shm(disk.server.dir.path().join("shm"));
        let mut near = Client::fabric(shm).unwrap();
        writer.call("SETRANGE large 3000000 x");
        blocked.write("BLPOP list 0\r\n");
        eventually("it is blocked", || reader.number("blocked_clients") == 1);

        disk.set("stuck", true);
        // Each lot of replies ends at another place among the large values.
        for line in ["RPUSH list a", "GET large", "INCR n", "GET large"] {
            writer.write(format!("{line}\r\n"));
            near.write(format!("{}\r\n", line.replace("list", "other").replace(" n", " m")));
            thread::sleep(Duration::from_millis(20));
        }
        reader.write("GET n\r\n");
        if policy == "everysec" {
            assert_eq!(reader.reply(), "$1 1");
        }
        thread::sleep(Duration::from_millis(50));
        assert_eq!([&mut writer, &mut blocked, &mut reader].map(has_reply), [false; 3]);

        disk.set("stuck", false);
        assert_eq!(blocked.reply(), "*2 $4 list $1 a");
        let expected = (":1".to_owned(), 3_000_001);
        for _ in 0..2 {
            assert_eq!((writer.reply(), writer.bulk().len()), expected);
            assert_eq!((near.reply(), near.bulk().len()), expected);
        }
    }
}

#[test]
fn the_writes_of_many_clients_share_a_sync() {
    let disk = Disk::start("--appendfsync always");
    let mut clients = Vec::from_iter((0..50).map(|_| disk.server.client()));
    let before = clients[0].number("aof_fsyncs");
    disk.set("stuck", true);
    clients.iter_mut().for_each(|client| client.write("INCR n\r\n"));
    thread::sleep(Duration::from_millis(300));
    disk.set("stuck", false);
    assert!(clients.iter_mut().all(|client| client.reply().starts_with(':')));
    assert!((1..=10).contains(&(clients[0].number("aof_fsyncs") - before)));
}

#[test]
fn writers_are_stopped_before_a_stuck_disk_costs_much_memory() {
    const VALUES: usize = 400;
    let disk = Disk::start("--client-query-buffer-limit 1gb");
    let (address, mut admin) = (loopback(disk.server.port), disk.server.client());
    disk.set("stuck", true);
    thread::scope(|scope| {
        // It wants no replies, so only the ledger's limit can hold it back.
        scope.spawn(|| {
            let (mut stream, mut request) = (TcpStream::connect(address).unwrap(), Vec::new());
            rdma_kv_protocol::resp::encode_command(
                &mut request,
                ["SET", "k", &"v".repeat(1 << 19)],
            );
            stream.write_all(b"CLIENT REPLY OFF\r\n").unwrap();
            (0..VALUES).for_each(|_| stream.write_all(&request).unwrap());
            stream.write_all(b"SET done 1\r\n").unwrap();
            eventually("it is done", || disk.server.client().call("EXISTS done") == ":1");
        });
        eventually("the ledger is full", || admin.number("aof_buffer_length") > 128 << 20);
        thread::sleep(Duration::from_millis(300));
        let (arrears, reply) = (admin.number("aof_buffer_length"), admin.call("EXISTS k done"));
        disk.set("stuck", false);
        // The turn that crosses the limit runs to its end.
        assert!(arrears < 170 << 20, "{arrears}");
        assert_eq!(reply, ":1");
    });
}

#[test]
fn a_write_that_finds_its_work_done_waits_for_that_work_and_is_not_idle() {
    let disk = Disk::start("--timeout 1");
    let [mut first, mut second, mut reader] = [(); 3].map(|()| disk.server.client());
    disk.set("stuck", true);
    first.write("SADD s x\r\n");
    eventually("it has run", || reader.call("SCARD s") == ":1");
    second.write("SADD s x\r\n");
    thread::sleep(Duration::from_millis(2500));
    assert!(!has_reply(&mut second));
    disk.set("stuck", false);
    assert_eq!([first.reply(), second.reply()], [":1", ":0"]);
}

#[test]
#[cfg(feature = "lua")]
fn a_script_that_outlasts_the_log_is_not_acknowledged() {
    let disk = Disk::start("");
    let mut client = disk.server.client();
    disk.set("broken", true);
    // The sync of this write fails within a second.
    assert_eq!(client.call("SET k 1"), "+OK");
    let script = "local started = redis.call('TIME')[1] \
                  while redis.call('TIME')[1] - started < 3 do end return redis.call('INCR', 'k')";
    assert_has(&client.call(&format!("EVAL \"{script}\" 0")), "MISCONF Errors writing to the AOF");
}
