//! A decoded reply.

use bytes::Bytes;

/// Any RESP2 or RESP3 value.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    /// RESP3's null, or RESP2's null bulk string or null array.
    Null,
    /// A short status, such as `OK`.
    Simple(Bytes),
    /// A simple or bulk error, starting with its code.
    Error(Bytes),
    /// An integer.
    Integer(i64),
    /// A binary-safe string.
    Bulk(Bytes),
    /// A boolean.
    Boolean(bool),
    /// A double, which may be infinite or NaN.
    Double(f64),
    /// An integer of any size, in decimal.
    BigNumber(Bytes),
    /// Text to be shown as it is.
    Verbatim {
        /// `txt` for plain text, `mkd` for Markdown.
        format: [u8; 3],
        /// The text itself.
        text: Bytes,
    },
    /// A sequence.
    Array(Vec<Value>),
    /// Keys and their values, in the order sent.
    Map(Vec<(Value, Value)>),
    /// Members, in the order sent.
    Set(Vec<Value>),
    /// A message that answers no request, such as a publication.
    Push(Vec<Value>),
    /// A value with side information, which a client may ignore.
    Attributed {
        /// The side information.
        attributes: Vec<(Value, Value)>,
        /// The value that it describes.
        value: Box<Value>,
    },
}
