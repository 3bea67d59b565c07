//! Messages that end one byte before, at, and one byte after the end of an RX buffer.
//!
//! `valkey-cli` sends nothing before its command, so a connection's first message starts at
//! offset 0. Each is sent twice, to show that the stream also carries on from there.

use anyhow::Result;
use rdma_kv_protocol::resp::{Encoder, Version, encode_command};

use crate::{Peers, assert_same, noise};

/// libvalkey's RX buffer, which has no setting.
const CLIENT_RX_SIZE: usize = 1 << 20;

/// For each length next to `size`, a value that `encode` turns into a message of that length.
fn values_around(size: usize, encode: impl Fn(&mut Vec<u8>, &[u8])) -> [Vec<u8>; 3] {
    let encoded_len = |value: &[u8]| {
        let mut message = Vec::new();
        encode(&mut message, value);
        message.len()
    };
    let framing = encoded_len(&vec![0; size]) - size;
    [size - 1, size, size + 1].map(|len| {
        let value = noise(len - framing);
        assert_eq!(encoded_len(&value), len);
        value
    })
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn requests_end_around_the_servers_buffer() -> Result<()> {
    for size in [64 << 10, 1 << 20] {
        let peers = Peers::over_rdma(&["--rdma-rx-size", &format!("{size}")])?;
        for value in
            values_around(size, |out, value| encode_command(out, [b"APPEND", &b"k"[..], value]))
        {
            let lengths = peers.cli(&["-r", "2", "-x", "APPEND", "k"], &value)?;
            assert_eq!(lengths, format!("{}{}", value.len(), 2 * value.len()).as_bytes());
            assert_same(&peers.cli_over_tcp(&["GETDEL", "k"], b"")?, &value.repeat(2));
        }
    }
    Ok(())
}

#[test]
#[ignore = "needs an RDMA device and Valkey"]
fn replies_end_around_the_clients_buffer() -> Result<()> {
    let peers = Peers::over_rdma(&[])?;
    for value in
        values_around(CLIENT_RX_SIZE, |out, value| Encoder::new(out, Version::Resp2).bulk(value))
    {
        assert_eq!(peers.cli_over_tcp(&["-x", "SET", "k"], &value)?, b"OK");
        assert_same(&peers.cli(&["-r", "2", "GET", "k"], b"")?, &value.repeat(2));
    }
    Ok(())
}
