//! What the `rename-command` lines come to. Commands are known by their rows' `id`.

#[derive(Default)]
pub(crate) struct Renames {
    /// Those that no longer answer to their own names, in order.
    pub(crate) hidden: Vec<usize>,
    /// The new names, in lower case.
    pub(crate) aliases: Vec<(String, usize)>,
}

impl Renames {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.hidden.is_empty()
    }

    pub(crate) fn hides(&self, id: usize) -> bool {
        self.hidden.binary_search(&id).is_ok()
    }

    /// The command that has been given this name, in any letter case.
    pub(crate) fn named(&self, name: &[u8]) -> Option<usize> {
        self.aliases.iter().find(|it| name.eq_ignore_ascii_case(it.0.as_bytes())).map(|it| it.1)
    }
}
