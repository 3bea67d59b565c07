//! Commands on a slot that is moving, whose keys are each on one node or on the other.

use rdma_kv_cluster::Slot;
use rdma_kv_store::{Db, Key};

use super::{Diversion, each_name};
use crate::command::Args;
use crate::command::args::{Keyword, database};

/// A command has been admitted, provided that the right keys are here when it runs.
#[derive(Clone, Copy)]
pub(in crate::command) enum Transit {
    /// All have to be. A missing one may be on the other node already.
    Leaving(Slot),
    /// If there are several, all have to be. A missing one may still be on the other node.
    Arriving,
}

impl Transit {
    /// The keys of `requests` are locked, and stay so until those have run.
    #[cold]
    pub(in crate::command) fn check<'a>(
        self,
        db: &mut Db<'_>,
        requests: impl IntoIterator<Item = Args<'a>>,
    ) -> Result<(), Diversion> {
        let (mut index, mut first) = (db.index, None);
        let (mut has_some, mut lacks_some, mut has_several) = (false, false, false);
        for args in requests {
            let named = |text| database(text, db.tuning.databases).ok();
            // The tool that moves the slot may be done with the other database.
            let leaves_database = match args.command.name {
                "move" => true,
                "copy" => {
                    args.rest(3).zip(args.rest(4.min(args.len()))).any(|(option, operand)| {
                        Keyword::new(option).get() == b"db" && named(operand) != Some(index)
                    })
                }
                "select" => {
                    index = named(&args[1]).unwrap_or(index);
                    false
                }
                _ => false,
            };
            if leaves_database {
                return Err(Diversion::Unstable);
            } else if args.command.declared_keys().is_some() {
                each_name(args, |name| {
                    let is_here = db.within(index, |db| db.view(Key::new(name)).is_some());
                    (has_some, lacks_some) = (has_some || is_here, lacks_some || !is_here);
                    has_several |= *first.get_or_insert(name) != name;
                });
            }
        }
        match self {
            _ if !lacks_some => Ok(()),
            Self::Leaving(slot) if !has_some => Err(Diversion::Ask(slot)),
            Self::Arriving if !has_several => Ok(()),
            _ => Err(Diversion::Unstable),
        }
    }
}
