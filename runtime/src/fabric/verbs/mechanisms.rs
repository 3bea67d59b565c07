//! Switches by which a benchmark shows what each way of saving a device's work is worth.

use std::sync::LazyLock;
use std::{env, io};

use crate::fabric::invalid;

const VARIABLE: &str = "RDMA_KV_VERBS_WITHOUT";

#[derive(Clone, Copy)]
pub(super) struct Mechanisms {
    pub(super) chaining: bool,
    pub(super) selective_signalling: bool,
    pub(super) inline: bool,
    pub(super) relaxed_ordering: bool,
}

impl Mechanisms {
    /// All but those that the environment names.
    pub(super) fn in_use() -> io::Result<Self> {
        static IN_USE: LazyLock<Option<Mechanisms>> = LazyLock::new(|| {
            Mechanisms::without(env::var_os(VARIABLE).unwrap_or_default().to_str()?)
        });
        IN_USE.ok_or_else(|| {
            invalid(format!("{VARIABLE} takes a list of chaining, selective-signalling, inline and relaxed-ordering"))
        })
    }

    fn without(names: &str) -> Option<Self> {
        let mut it = Self {
            chaining: true,
            selective_signalling: true,
            inline: true,
            relaxed_ordering: true,
        };
        for name in names.split_terminator(',') {
            match name {
                "chaining" => it.chaining = false,
                "selective-signalling" => it.selective_signalling = false,
                "inline" => it.inline = false,
                "relaxed-ordering" => it.relaxed_ordering = false,
                _ => return None,
            }
        }
        Some(it)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_ones_go() {
        let left = |names| {
            Mechanisms::without(names).map(|it| [it.chaining, it.selective_signalling, it.inline])
        };
        assert_eq!(left(""), Some([true; 3]));
        assert_eq!(left("inline,chaining"), Some([false, true, false]));
        assert_eq!(left("inlining"), None);
    }
}
