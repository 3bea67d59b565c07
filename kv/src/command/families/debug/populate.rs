//! `DEBUG POPULATE`. Unlike Valkey's, it keeps to `maxmemory`, and replicas get the keys too.

use rdma_kv_runtime::yield_now;
use rdma_kv_store::{Expiry, Key};

use crate::command::args::pop_count;
use crate::command::{Args, Error, Result, Unit};

/// The keys that it makes before its core's other clients have a turn, if only to be told `BUSY`.
const TURN: usize = 4096;

pub(super) async fn populate(unit: &mut Unit<'_>, args: Args<'_>) -> Result {
    let (count, prefix) = (pop_count(&args[2])?, args.get(3).unwrap_or(b"key"));
    let size = args.get(4).map_or(Ok(0), pop_count)?;
    let (store, rules) = (unit.session.store().clone(), unit.session.rules.clone());
    unit.permit.check_write()?;
    if rules.hold_writes() || rules.loading {
        return Err(Error::Fixed("ERR DEBUG POPULATE cannot run while writes are held back"));
    } else if size > rules.config.store.max_string {
        return Err(Error::TOO_LONG);
    }
    for number in 0..count {
        if store.is_full(&rules.config.store) {
            return Err(Error::OUT_OF_MEMORY);
        }
        let name = [prefix, format!(":{number}").as_bytes()].concat();
        let (key, mut value) = (Key::new(&name), format!("value:{number}").into_bytes());
        value.resize(if size == 0 { value.len() } else { size }, 0);
        unit.on_key(key, |db| {
            if db.get(key).is_none() {
                db.set(key, &value, Expiry::Never);
                db.record(&[b"SET", key.bytes, &value]);
            }
        })?;
        if number % TURN == TURN - 1 {
            yield_now().await;
        }
    }
    Ok(())
}
