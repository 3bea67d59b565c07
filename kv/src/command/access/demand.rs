//! What a row of the table asks of a user.

use crate::command::keys::{Access, Takes};
use crate::command::{Command, Family, Flag, Run};
use crate::users::Rights;

/// In Valkey's order.
#[rustfmt::skip]
pub(in crate::command) const CATEGORIES: [&str; 21] = [
    "keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "bitmap",
    "hyperloglog", "geo", "stream", "pubsub", "admin", "fast", "slow", "blocking", "dangerous",
    "connection", "transaction", "scripting",
];

/// What a command reaches, besides the keys that its row declares.
#[derive(Clone, Copy)]
pub(in crate::command) enum Reach {
    /// Nothing else.
    Keys,
    /// The databases that the arguments at these positions name.
    Databases(&'static [usize]),
    /// The database after each `DB` among its options, which start at this position.
    DatabaseOption(usize),
    EveryDatabase,
    /// The channel that its first argument names.
    Channel,
    /// The channels that its arguments name.
    Channels,
    ChannelPatterns,
    /// The keys of `SORT`'s `STORE`, `BY` and `GET`.
    Sorted,
}

/// Worked out once for each row.
pub(in crate::command) struct Demand {
    /// A bit for each of [`CATEGORIES`].
    categories: u32,
    /// All that it could need of a key, unless it names none.
    pub(in crate::command) rights: Option<Rights>,
    /// Whether the keys that it names are those that are locked for it.
    pub(super) locks_its_keys: bool,
    /// Whether it works on the client's database.
    pub(super) uses_selected: bool,
}

impl Demand {
    pub(in crate::command) fn of(command: &Command, family: &Family) -> Self {
        let has = |category| has_category(command, family, category);
        let bits = CATEGORIES.into_iter().enumerate().filter(|it| has(it.1)).map(|it| 1 << it.0);
        let keys = command.declared_keys();
        let rights = keys.map(|keys| {
            let options = keys.options.iter().flat_map(|options| options.keywords);
            let optional = options.filter_map(|(_, takes)| match *takes {
                Takes::Key(access) | Takes::Rest(access) => Some(access),
                Takes::Operands(_) => None,
            });
            let others = optional.chain(keys.destination.map(|it| it.1));
            others.fold(rights(keys.access), |all, access| all | rights(access))
        });
        let is_on_data = !matches!(command.reach, Reach::Databases(_) | Reach::EveryDatabase)
            && ["keyspace", "read", "write"].into_iter().any(has);
        Self {
            categories: bits.sum(),
            rights,
            locks_its_keys: matches!(command.run, Run::Keys(keys, _) if keys.options.is_none()),
            uses_selected: keys.is_some() || is_on_data,
        }
    }

    pub(in crate::command) fn categories(&self) -> impl Iterator<Item = &'static str> + Clone {
        CATEGORIES
            .into_iter()
            .enumerate()
            .filter(|it| self.categories >> it.0 & 1 != 0)
            .map(|it| it.1)
    }
}

fn has_category(command: &Command, family: &Family, category: &str) -> bool {
    match category {
        _ if command.categories.contains(&category) => true,
        "read" => command.has(Flag::ReadOnly) && !matches!(command.run, Run::Exclusive(..)),
        "pubsub" => command.has(Flag::PubSub),
        "blocking" => command.has(Flag::Blocking),
        "write" => command.has(Flag::Write),
        "admin" => command.has(Flag::Admin),
        "fast" => command.has(Flag::Fast),
        "slow" => !command.has(Flag::Fast),
        "dangerous" => command.has(Flag::Dangerous) || command.has(Flag::Admin),
        _ => family.category == Some(category) && !matches!(command.run, Run::Container),
    }
}

/// To learn only a key's size or type, or whether it has a member, either right will do.
pub(super) fn rights(access: Access) -> Rights {
    access.iter().fold(Rights::NONE, |rights, &flag| match flag {
        "access" => rights | Rights::READ,
        "insert" | "update" | "delete" => rights | Rights::WRITE,
        _ => rights,
    })
}
