//! What a user's key patterns cost each server, on pipelined commands over TCP.

use anyhow::{Result, ensure};

use crate::loads::PIPELINED;
use crate::rig::{Contender, Rig};
use crate::table::versus;
use crate::traffic::{filled_pair, measure};

/// The benchmark's keys are like `key:000000000042`, and match only the last pattern.
const USERS: &[(&str, &str)] = &[
    ("1 prefix", "~key:*"),
    ("5 prefixes", "~cart:* ~user:* %R~price:* ~keys:* ~key:*"),
    ("1 glob", "~k?y:[0-9]*"),
];

pub(crate) fn print(rig: &Rig) -> Result<()> {
    let columns = ["Valkey: CPU µs/request", "rdma-kv: CPU µs/request"];
    let mut table = rig.table("no limits → a user with patterns", &columns);
    for load in rig.adapt(&[PIPELINED]) {
        let rows = USERS.iter().flat_map(|user| load.tests.iter().map(move |test| (user, test)));
        let rows =
            rows.map(|((name, keys), test)| (format!("{name}: {}", load.label(test)), keys, test));
        let rows = Vec::from_iter(rows.filter(|row| rig.wants(&row.0)));
        if rows.is_empty() {
            continue;
        }
        let pair = filled_pair(rig, &load)?;
        for (label, keys, test) in rows {
            for contender in &pair {
                set_user(rig, contender, "free", "~* &* +@all")?;
                set_user(rig, contender, "held", &format!("{keys} +@all -@dangerous +config|get"))?;
            }
            let rounds = rig.alternate(pair.each_ref(), |it| {
                let cpu = |user| measure(rig, it, &load, &format!("{test} --user {user} -a pw"));
                // In this order, so that drift favours neither.
                let runs =
                    [cpu("free")?, cpu("held")?, cpu("held")?, cpu("free")?].map(|it| it.cpu);
                let refused = rig.valkey.info(it.server.tcp(), "total_error_replies")?;
                ensure!(refused == 0, "{label}: {refused} requests were refused");
                Ok([runs[0].midpoint(runs[3]), runs[1].midpoint(runs[2])])
            })?;
            let of = |server: usize| Vec::from_iter(rounds.iter().map(|round| round[server]));
            table.row(&label, [0, 1].map(|server| versus(&of(server), |&it| it)));
        }
    }
    Ok(())
}

fn set_user(
    rig: &Rig,
    Contender { server, .. }: &Contender,
    name: &str,
    rules: &str,
) -> Result<()> {
    let request = format!("ACL SETUSER {name} reset on >pw {rules}");
    let reply = rig.valkey.cli(server.tcp(), &Vec::from_iter(request.split(' ')), b"")?;
    ensure!(reply == b"OK", "{request}: {}", reply.escape_ascii());
    Ok(())
}
