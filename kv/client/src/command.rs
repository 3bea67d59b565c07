//! Building a command.

use std::fmt;

use bytes::Bytes;
use rdma_kv_protocol::resp::{Encoder, Version};

/// A command with its arguments.
///
/// ```
/// # use rdma_kv_client::Command;
/// let command = Command::new("SET").arg("answer").arg(42).args(["EX", "60"]);
/// ```
#[derive(Clone)]
pub struct Command {
    /// Each argument as a bulk string.
    pub(super) body: Vec<u8>,
    pub(super) count: usize,
}

impl Command {
    /// A command with no arguments yet.
    pub fn new(name: impl ToArg) -> Self {
        /// Room for a name, a key and a short value.
        const TYPICAL: usize = 128;
        Self { body: Vec::with_capacity(TYPICAL), count: 0 }.arg(name)
    }

    /// Adds an argument.
    pub fn arg(mut self, arg: impl ToArg) -> Self {
        arg.with_bytes(|bytes| {
            // With room for what follows it, or a long value would be moved again.
            self.body.reserve(bytes.len() + 32);
            Encoder::new(&mut self.body, Version::Resp2).bulk(bytes);
        });
        self.count += 1;
        self
    }

    /// Adds an argument of `len` bytes, which `fill` writes.
    pub(super) fn arg_with(mut self, len: usize, fill: impl FnOnce(&mut [u8])) -> Self {
        self.body.reserve(len + 32);
        Encoder::new(&mut self.body, Version::Resp2).bulk_with(len, |body| {
            let start = body.len();
            body.resize(start + len, 0);
            fill(&mut body[start..]);
        });
        self.count += 1;
        self
    }

    /// Adds each of `args`.
    pub fn args(self, args: impl IntoIterator<Item: ToArg>) -> Self {
        args.into_iter().fold(self, Self::arg)
    }

    /// Its name and arguments.
    pub(super) fn words(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.body[..];
        std::iter::from_fn(move || {
            let digits = rest.get(1..)?.iter().take_while(|byte| byte.is_ascii_digit());
            let (start, len) = digits.fold((3, 0), |(start, len), digit| {
                (start + 1, len * 10 + usize::from(digit - b'0'))
            });
            let word = &rest[start..start + len];
            rest = &rest[start + len + 2..];
            Some(word)
        })
    }
}

/// Shows only the name, since an argument may be a password.
impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.words().next().unwrap_or_default().escape_ascii();
        write!(f, "Command({name} with {} arguments)", self.count - 1)
    }
}

/// What can be an argument: text, bytes, and numbers in decimal.
pub trait ToArg {
    /// Calls `f` with the argument's bytes.
    fn with_bytes<R>(&self, f: impl FnOnce(&[u8]) -> R) -> R;
}

impl<T: ToArg + ?Sized> ToArg for &T {
    fn with_bytes<R>(&self, f: impl FnOnce(&[u8]) -> R) -> R {
        T::with_bytes(self, f)
    }
}

impl<const N: usize> ToArg for [u8; N] {
    fn with_bytes<R>(&self, f: impl FnOnce(&[u8]) -> R) -> R {
        f(self)
    }
}

macro_rules! to_arg {
    ($($kind:ty),* => |$arg:ident| $bytes:expr) => {$(
        impl ToArg for $kind {
            fn with_bytes<R>(&self, f: impl FnOnce(&[u8]) -> R) -> R {
                let $arg = self;
                f($bytes)
            }
        }
    )*};
}

to_arg!(str, String => |arg| arg.as_bytes());
to_arg!([u8], Vec<u8>, Bytes => |arg| arg);
to_arg!(i32, i64, u32, u64, usize => |arg| itoa::Buffer::new().format(*arg).as_bytes());
to_arg!(f64 => |arg| format!("{arg:?}").as_bytes());

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_keep_their_bytes() {
        let command = Command::new("X")
            .arg("")
            .arg(b"12\r\n$3\r\n345")
            .arg(-7)
            .arg(1e300)
            .arg(f64::NEG_INFINITY);
        let expected: [&[u8]; 6] = [b"X", b"", b"12\r\n$3\r\n345", b"-7", b"1e300", b"-inf"];
        assert!(command.words().eq(expected));
        assert_eq!(format!("{command:?}"), "Command(X with 5 arguments)");
    }
}
