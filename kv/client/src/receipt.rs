//! What the reply to a shipment says of each key, whichever commands have carried it.

use std::pin::pin;

use futures::future::{Either, select};

use super::calls::{Call, Submission};
use super::convert::convert;
use super::grants::release;
use super::link::Link;
use super::shipment::{Item, Shipment, Verb};
use super::traffic::Meter;
use super::{Error, Result, Value};

/// For each key, the length of the value that was moved, or `None` if there was no need.
pub(super) type Receipt = Vec<Result<Option<usize>>>;

impl Link {
    /// Moves a shipment's values. It is [withdrawn](Call::withdraw) if `cancelled` resolves.
    pub(super) async fn ship(
        &self,
        shipment: Shipment,
        cancelled: impl Future,
        meter: &Meter,
    ) -> Result<Receipt> {
        let (verb, lens) = (shipment.verb, Vec::from_iter(shipment.items.iter().map(Item::len)));
        if lens.is_empty() {
            return Ok(Vec::new());
        }
        let targets = if verb == Verb::GetAll { shipment.items.clone() } else { Vec::new() };
        let runs = shipment.cuts.as_ref().map(|cuts| cuts.runs.clone());
        let call = Call::new(&self.calls, Submission::Ship(shipment));
        let (reply, grants) = match select(call, pin!(cancelled)).await {
            Either::Left((ending, _)) => ending,
            Either::Right((_, call)) => {
                call.withdraw();
                call.await
            }
        };
        let is_direct = grants.is_some();
        release(grants.unwrap_or_default()).await;

        let replies = match runs {
            Some(_) if verb.is_atomic() => {
                spread(convert::<Vec<Value>>(reply?)?.remove(0), lens.len(), verb)?
            }
            Some(runs) if is_direct => {
                let mut replies = Vec::with_capacity(lens.len());
                for (reply, keys) in convert::<Vec<Value>>(reply?)?.into_iter().zip(runs) {
                    replies.extend(match reply {
                        Value::Error(_) => vec![reply; keys],
                        reply => spread(reply, keys, verb)?,
                    });
                }
                replies
            }
            _ => spread(reply?, lens.len(), verb)?,
        };
        let outcome = |(index, reply): (usize, Value)| {
            let len = lens[index];
            let moved =
                if verb.is_get() { got(reply, len, targets.get(index)) } else { set(reply, len) };
            let bytes = match moved {
                // A value that the server did not take has passed through the stream all the same.
                _ if !is_direct && !verb.is_get() => len,
                Ok(Some(len)) => len,
                _ => 0,
            };
            meter.count(is_direct, bytes);
            moved
        };
        Ok(replies.into_iter().enumerate().map(outcome).collect())
    }
}

/// What one reply says of each of so many keys.
fn spread(reply: Value, keys: usize, verb: Verb) -> Result<Vec<Value>> {
    match convert(reply)? {
        Value::Array(replies) if replies.len() == keys => Ok(replies),
        ok @ Value::Simple(_) if !verb.is_get() => Ok(vec![ok; keys]),
        _ => Err(Error::Type { expected: "one reply for each key", found: "another number" }),
    }
}

/// A value that is in the reply itself is copied to `target`, which has `room` bytes in one part.
fn got(reply: Value, room: usize, target: Option<&Item>) -> Result<Option<usize>> {
    let needed = |text: &[u8]| {
        str::from_utf8(text.strip_prefix(b"TOOSMALL ")?).ok()?.split(' ').next()?.parse().ok()
    };
    if let Value::Error(text) = &reply
        && let Some(needed) = needed(text)
    {
        return Err(Error::TooSmall { needed });
    }
    let len = match (reply, target.and_then(|item| item.parts.first())) {
        (Value::Bulk(value), Some((region, range))) => {
            if value.len() <= room {
                region.write(range.start, &value);
            }
            Some(value.len())
        }
        (other, _) => convert(other)?,
    };
    len.filter(|&len| len > room).map_or(Ok(len), |needed| Err(Error::TooSmall { needed }))
}

fn set(reply: Value, len: usize) -> Result<Option<usize>> {
    Ok(convert::<bool>(reply)?.then_some(len))
}
