//! Publishing and subscribing.

use futures::FutureExt;
use rdma_kv_protocol::resp::Value;
use rdma_kv_store::KeyHash;

use super::cluster;
use super::introspection::help;
use crate::buffer::Reply;
use crate::command::Flag::{
    self, Fast, Loading, MayReplicate, NoScript, PubSub, Stale, Subscribed,
};
use crate::command::keys::Access;
use crate::command::{
    Args, Command, Error, Family, Keys, Reach, Result, Run, Session, SessionHandler,
};
use crate::shared::Topic::{self, Channel, Pattern, Shard};

#[rustfmt::skip]
pub(super) static FAMILY: Family = Family { group: "pubsub", category: None, commands: &[
    listener("subscribe", -2, |session, args, reply| subscribe(Channel, session, args, reply))
        .reaching(Reach::Channels).summary("Listens to channels."),
    listener("psubscribe", -2, |session, args, reply| subscribe(Pattern, session, args, reply))
        .reaching(Reach::ChannelPatterns).summary("Listens to the channels that match patterns."),
    listener("ssubscribe", -2, |session, args, reply| subscribe(Shard, session, args, reply))
        .naming(Keys::all(NOT_KEY)).reaching(Reach::Channels).summary("Listens to shard channels."),
    listener("unsubscribe", -1, |session, args, reply| unsubscribe(Channel, session, args, reply))
        .summary("Stops listening to some channels, or to all."),
    listener("punsubscribe", -1, |session, args, reply| unsubscribe(Pattern, session, args, reply))
        .summary("Stops listening to some patterns, or to all."),
    listener("sunsubscribe", -1, |session, args, reply| unsubscribe(Shard, session, args, reply))
        .naming(Keys::all(NOT_KEY)).summary("Stops listening to some shard channels, or to all."),
    Command::new("publish", 3, PUBLISH, Run::Session(|session, args, reply| publish(Channel, session, args, reply)))
        .reaching(Reach::Channel).summary("Sends a message to a channel."),
    Command::new("spublish", 3, PUBLISH, Run::Session(|session, args, reply| publish(Shard, session, args, reply)))
        .naming(Keys::one(NOT_KEY)).reaching(Reach::Channel).summary("Sends a message to a shard channel."),
    Command::new("pubsub", -2, &[], Run::Container).summary("Reports on subscriptions.").subcommands(&[
        report("pubsub|channels", -2, |session, args, reply| channels(Channel, session, args, reply))
            .summary("Names the channels that have subscribers."),
        report("pubsub|shardchannels", -2, |session, args, reply| channels(Shard, session, args, reply))
            .summary("Names the shard channels that have subscribers."),
        report("pubsub|numsub", -2, |session, args, reply| numsub(Channel, session, args, reply))
            .summary("Counts the subscribers of channels."),
        report("pubsub|shardnumsub", -2, |session, args, reply| numsub(Shard, session, args, reply))
            .summary("Counts the subscribers of shard channels."),
        report("pubsub|numpat", 2, numpat).summary("Counts the patterns that have subscribers."),
        help("pubsub|help"),
    ]),
]};

const NOT_KEY: Access = &["not_key"];
const PUBLISH: &[Flag] = &[PubSub, Loading, Stale, Fast, MayReplicate];

const fn listener(name: &'static str, arity: i8, handler: SessionHandler) -> Command {
    Command::new(
        name,
        arity,
        &[PubSub, NoScript, Loading, Stale, Subscribed],
        Run::Session(handler),
    )
}

const fn report(name: &'static str, arity: i8, handler: SessionHandler) -> Command {
    Command::new(name, arity, &[PubSub, Loading, Stale], Run::Session(handler))
}

fn subscribe(topic: Topic, session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if topic == Shard && session.flow.is_nested {
        return Err(Error::Fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    for name in args.rest(1) {
        session.subscriptions.add(topic, name);
        confirm(topic, Some(name), session, args, reply);
    }
    Ok(())
}

fn unsubscribe(topic: Topic, session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let all = if args.len() == 1 { session.subscriptions.names(topic) } else { Vec::new() };
    if args.len() == 1 && all.is_empty() {
        confirm(topic, None, session, args, reply);
    }
    for name in args.rest(1).chain(all.iter().map(|name| &**name)) {
        session.subscriptions.remove(topic, name);
        // No message may follow the confirmation, unless it would break into an EXEC's reply.
        if !session.flow.is_nested {
            session.deliver(reply, usize::MAX);
        }
        confirm(topic, Some(name), session, args, reply);
    }
    Ok(())
}

fn confirm(
    topic: Topic,
    name: Option<&[u8]>,
    session: &mut Session,
    args: Args<'_>,
    reply: &mut Reply,
) {
    let [channels, patterns, shards] = session.subscriptions.counts();
    session.choices.replies.forced = !session.flow.is_nested;
    reply.push(3);
    reply.text(args.command.name);
    match name {
        Some(name) => reply.bulk(name),
        None => reply.null(),
    }
    reply.count(if topic == Shard { shards } else { channels + patterns });
}

fn publish(topic: Topic, session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    let server = &session.server;
    // Within a unit it goes to replicas with the other effects.
    if !session.flow.is_nested {
        let mut db = server.store.open(&session.rules.config.store, session.choices.db);
        db.incoming = &session.preparation.incoming;
        // Any stripe will do, so that a pause comes wholly before it or after.
        db.lock_one(KeyHash::of(&args[1]))?;
        if session.rules.relays_messages() {
            db.relay(&[&args[0], &args[1], &args[2]]);
            session.activity.incur(&db);
        }
    }
    let is_ahead = cluster::pass_on(&args[1], &args[2], topic == Shard, session)?;
    let count = server.channels.publish(topic, &args[1], &args[2]);
    let caught_up = server.node.as_ref().filter(|_| is_ahead).map(|node| node.settle(false));
    match caught_up {
        // The bus may need the gate to catch up.
        Some(caught_up) if session.flow.holds_gate => {
            session.flow.awaited.push(caught_up.map(drop).boxed_local());
            reply.count(count);
        }
        Some(caught_up) => session.defer(caught_up.map(move |_| Ok(Value::Integer(count as i64)))),
        None => reply.count(count),
    }
    Ok(())
}

fn channels(topic: Topic, session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    if args.len() > 3 {
        return Err(Error::misuse(args));
    }
    let names = session.server.channels.names(topic, args.get(2).unwrap_or(b"*"));
    reply.array(names.len());
    names.iter().for_each(|name| reply.bulk(name));
    Ok(())
}

fn numsub(topic: Topic, session: &mut Session, args: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(2 * args.rest(2).len());
    for name in args.rest(2) {
        reply.bulk(name);
        reply.count(session.server.channels.subscribers(topic, name));
    }
    Ok(())
}

fn numpat(session: &mut Session, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.count(session.server.channels.count(Pattern));
    Ok(())
}
