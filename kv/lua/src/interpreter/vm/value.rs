//! Lua's values, as Rust sees them.

use std::ffi::c_int;
use std::marker::PhantomData;

use mlua::ffi;

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table(Table<'a>),
    Function(Slot<'a>),
    Thread(Slot<'a>),
    /// `cjson.null`: the null pointer, and the only userdata.
    Null,
}

/// A place in the current frame.
#[derive(Clone, Copy)]
pub(crate) struct Slot<'a>(pub(super) c_int, PhantomData<&'a ()>);

/// A slot that holds a table.
#[derive(Clone, Copy)]
pub(crate) struct Table<'a>(pub(super) Slot<'a>);

impl Slot<'_> {
    pub(super) const fn new(index: c_int) -> Self {
        Self(index, PhantomData)
    }
}

impl Table<'_> {
    /// Out of a script's reach.
    pub(crate) const REGISTRY: Self = Self(Slot::new(ffi::LUA_REGISTRYINDEX));

    pub(super) fn index(self) -> c_int {
        self.0.0
    }
}

impl Value<'_> {
    pub(crate) fn is_nil(self) -> bool {
        matches!(self, Self::Nil)
    }

    pub(crate) fn is_truthy(self) -> bool {
        !matches!(self, Self::Nil | Self::Boolean(false))
    }

    pub(crate) fn type_name(self) -> &'static str {
        match self {
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table(_) => "table",
            Self::Function(_) => "function",
            Self::Thread(_) => "thread",
            Self::Null => "userdata",
        }
    }
}

macro_rules! conversions {
    ($($source:ty => |$it:ident| $value:expr,)*) => {$(
        impl<'a> From<$source> for Value<'a> {
            fn from($it: $source) -> Self {
                $value
            }
        }
    )*};
}

conversions! {
    bool => |it| Self::Boolean(it),
    f64 => |it| Self::Number(it),
    i32 => |it| Self::Number(it.into()),
    i64 => |it| Self::Number(it as f64),
    usize => |it| Self::Number(it as f64),
    &'a [u8] => |it| Self::String(it),
    &'a str => |it| Self::String(it.as_bytes()),
    Table<'a> => |it| Self::Table(it),
}
