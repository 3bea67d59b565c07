//! What a key can hold.

use super::Blob;
use super::collections::{Hash, List, Set, SortedSet, Stream};
use super::events::Events;

/// A command met a key of another type than its own.
#[derive(Debug)]
pub struct WrongType;

/// A value that has elements. A key never holds an empty one, unless it is a stream.
///
/// `default` is cheap, and `clone` takes time that does not grow with the elements: a
/// large collection is shared. A holder that changes it copies the list of its parts, once, and
/// after that only the parts that it changes.
pub trait Collection: Default + Clone + Variant {
    /// The number of its elements.
    fn len(&self) -> usize;

    /// Whether a key may hold it.
    fn exists(&self) -> bool {
        self.len() > 0
    }

    /// The [`footprint`](super::footprint()) of all that it owns, found in constant time.
    fn heap_size(&self) -> usize;

    /// Valkey's name for the nearest thing to its present form.
    fn encoding(&self) -> &'static str;
}

/// One of the variants of [`Value`].
pub trait Variant: Sized {
    const EVENTS: Events;

    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

macro_rules! values {
    ($($kind:ident: $name:literal, $events:ident;)*) => {
        #[derive(Clone)]
        pub enum Value {
            String(Blob),
            $($kind($kind),)*
        }

        /// The type of a value.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind {
            /// A string.
            String,
            $(#[doc = concat!("A `", $name, "`.")] $kind,)*
        }

        impl Kind {
            /// Every type.
            pub const ALL: &[Self] = &[Self::String, $(Self::$kind,)*];

            /// Its name, as `TYPE` gives it.
            pub fn name(self) -> &'static str {
                match self {
                    Self::String => "string",
                    $(Self::$kind => $name,)*
                }
            }
        }

        impl Value {
            pub(super) fn kind(&self) -> Kind {
                match self {
                    Self::String(_) => Kind::String,
                    $(Self::$kind(_) => Kind::$kind,)*
                }
            }

            pub(super) fn heap_size(&self) -> usize {
                match self {
                    Self::String(blob) => blob.heap_size(),
                    $(Self::$kind(it) => it.heap_size(),)*
                }
            }

            pub(super) fn encoding(&self) -> &'static str {
                match self {
                    Self::String(_) => "raw",
                    $(Self::$kind(it) => it.encoding(),)*
                }
            }
        }

        $(impl Variant for $kind {
            const EVENTS: Events = Events::$events;

            fn of(value: &Value) -> Option<&Self> {
                if let Value::$kind(it) = value { Some(it) } else { None }
            }

            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$kind(it) = value { Some(it) } else { None }
            }

            fn into_value(self) -> Value {
                Value::$kind(self)
            }
        })*
    };
}

values! {
    Hash: "hash", HASH;
    List: "list", LIST;
    Set: "set", SET;
    SortedSet: "zset", SORTED_SET;
    Stream: "stream", STREAM;
}
