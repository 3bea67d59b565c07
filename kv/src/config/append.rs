//! The settings of the append-only file.

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Append {
    pub(crate) is_on: bool,
    pub(crate) fsync: Fsync,
    /// What the names of its files start with.
    pub(crate) stem: String,
    /// The folder of those files, in `dir`.
    pub(crate) folder: String,
    pub(crate) loads_truncated: bool,
    pub(crate) has_timestamps: bool,
    /// The growth that calls for a rewrite, or 0 if none does.
    pub(crate) rewrite_percentage: u64,
    pub(crate) rewrite_min_size: usize,
}

impl Default for Append {
    fn default() -> Self {
        Self {
            is_on: false,
            fsync: Fsync::EverySecond,
            stem: "appendonly.aof".into(),
            folder: "appendonlydir".into(),
            loads_truncated: true,
            has_timestamps: false,
            rewrite_percentage: 100,
            rewrite_min_size: 64 << 20,
        }
    }
}

/// When the file is synced to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fsync {
    Always,
    EverySecond,
    /// Only when something asks for it.
    Never,
}
