//! From replies to Rust's types, alike in RESP2 and RESP3.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};

use bytes::Bytes;

use super::{Error, Result, Value};

/// A type that a reply can be read as. An error reply is always [`Error::Server`].
///
/// [`Value`] takes any other reply as it is, and `()` ignores it.
pub trait FromValue: Sized {
    /// Converts a reply that is no error, and has no attributes.
    ///
    /// # Errors
    ///
    /// [`Error::Type`] if it does not fit.
    fn from_value(value: Value) -> Result<Self>;
}

pub(super) fn convert<T: FromValue>(value: Value) -> Result<T> {
    match value {
        Value::Error(text) => Err(Error::Server(String::from_utf8_lossy(&text).into())),
        Value::Attributed { value, .. } => convert(*value),
        value => T::from_value(value),
    }
}

fn mismatch<T>(expected: &'static str, value: &Value) -> Result<T> {
    let found = match value {
        Value::Null => "null",
        Value::Integer(_) | Value::BigNumber(_) => "an integer",
        Value::Boolean(_) => "a boolean",
        Value::Double(_) => "a double",
        Value::Array(_) | Value::Set(_) | Value::Push(_) => "a list",
        Value::Map(_) => "a map",
        _ => "a string",
    };
    Err(Error::Type { expected, found })
}

impl FromValue for Value {
    fn from_value(value: Value) -> Result<Self> {
        Ok(value)
    }
}

impl FromValue for () {
    fn from_value(_: Value) -> Result<Self> {
        Ok(())
    }
}

impl FromValue for Bytes {
    fn from_value(value: Value) -> Result<Self> {
        match value {
            Value::Bulk(text)
            | Value::Simple(text)
            | Value::Verbatim { text, .. }
            | Value::BigNumber(text) => Ok(text),
            other => mismatch("a string", &other),
        }
    }
}

impl FromValue for String {
    fn from_value(value: Value) -> Result<Self> {
        let text = Self::from_utf8(Bytes::from_value(value)?.into());
        text.map_err(|_| Error::Type { expected: "UTF-8", found: "binary" })
    }
}

macro_rules! numbers {
    ($($kind:ty: $expected:literal, $($native:pat => $number:expr),*;)*) => {$(
        /// Also from a string that spells one.
        impl FromValue for $kind {
            fn from_value(value: Value) -> Result<Self> {
                let number = match value {
                    $($native => $number,)*
                    Value::Bulk(ref text) | Value::Simple(ref text) => {
                        str::from_utf8(text).ok().and_then(|text| text.parse().ok())
                    }
                    _ => None,
                };
                number.map_or_else(|| mismatch($expected, &value), Ok)
            }
        }
    )*};
}

numbers! {
    i64: "an i64", Value::Integer(n) => Some(n);
    u64: "a u64", Value::Integer(n) => n.try_into().ok();
    usize: "a usize", Value::Integer(n) => n.try_into().ok();
    f64: "a number", Value::Integer(n) => Some(n as f64), Value::Double(n) => Some(n);
}

/// Also 1 and 0, and `OK` and null.
impl FromValue for bool {
    fn from_value(value: Value) -> Result<Self> {
        match value {
            Value::Boolean(true) | Value::Integer(1) => Ok(true),
            Value::Simple(text) if text == "OK" => Ok(true),
            Value::Boolean(false) | Value::Integer(0) | Value::Null => Ok(false),
            other => mismatch("a boolean", &other),
        }
    }
}

impl<T: FromValue> FromValue for Option<T> {
    fn from_value(value: Value) -> Result<Self> {
        if value == Value::Null { Ok(None) } else { T::from_value(value).map(Some) }
    }
}

/// A map becomes its keys and values in turn, as in RESP2. Errors among the items stay as they are
/// for `Vec<Value>`, and are otherwise type errors.
impl<T: FromValue> FromValue for Vec<T> {
    fn from_value(value: Value) -> Result<Self> {
        match value {
            Value::Array(items) | Value::Set(items) | Value::Push(items) => {
                items.into_iter().map(T::from_value).collect()
            }
            Value::Map(pairs) => {
                pairs.into_iter().flat_map(<[_; 2]>::from).map(T::from_value).collect()
            }
            other => mismatch("a list", &other),
        }
    }
}

impl<A: FromValue, B: FromValue> FromValue for (A, B) {
    fn from_value(value: Value) -> Result<Self> {
        let pair = <[Value; 2]>::try_from(Vec::from_value(value)?);
        let [a, b] = pair.map_err(|_| Error::Type { expected: "a pair", found: "a list" })?;
        Ok((convert(a)?, convert(b)?))
    }
}

impl<K: FromValue + Eq + Hash, V: FromValue, S: BuildHasher + Default> FromValue
    for HashMap<K, V, S>
{
    fn from_value(value: Value) -> Result<Self> {
        let mut items = Vec::<Value>::from_value(value)?.into_iter();
        if items.len() % 2 == 1 {
            return Err(Error::Type { expected: "a map", found: "a list of odd length" });
        }
        let pairs = std::iter::from_fn(|| items.next().zip(items.next()));
        pairs.map(|(key, value)| Ok((convert(key)?, convert(value)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bulk(text: &'static str) -> Value {
        Value::Bulk(text.into())
    }

    #[test]
    fn both_versions_give_the_same_types() {
        let expected = HashMap::from([("score".to_owned(), 1.5)]);
        for map in [
            Value::Array(vec![bulk("score"), bulk("1.5")]),
            Value::Map(vec![(bulk("score"), Value::Double(1.5))]),
        ] {
            assert_eq!(convert::<HashMap<String, f64>>(map.clone()).unwrap(), expected);
            assert_eq!(convert::<(String, f64)>(map).unwrap(), ("score".into(), 1.5));
        }
        let attributed =
            Value::Attributed { attributes: Vec::new(), value: Value::Boolean(true).into() };
        assert!(
            convert::<bool>(attributed).unwrap() && convert::<bool>(Value::Integer(1)).unwrap()
        );
    }

    #[test]
    fn a_mismatch_names_both_sides() {
        assert_eq!(
            convert::<Bytes>(Value::Null).unwrap_err().to_string(),
            "the reply is null, and not a string"
        );
        assert!(convert::<u64>(Value::Integer(-1)).is_err() && convert::<i64>(bulk("1x")).is_err());
        assert!(
            matches!(convert::<()>(Value::Error("ERR no".into())), Err(Error::Server(text)) if text == "ERR no")
        );
    }
}
