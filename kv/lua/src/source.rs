//! A script's text, its digest, and what its first line declares.

use sha1_smol::Sha1;

use super::Failure;

/// The most of a shebang's own text that an error repeats.
const MAX_QUOTED: usize = 128;

/// A SHA-1 digest, as hexadecimal digits in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    /// The digest of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self::finish(&Sha1::from(bytes))
    }

    pub(super) fn finish(hasher: &Sha1) -> Self {
        let bytes = hasher.digest().bytes();
        let nibble = |at: usize| bytes[at / 2] >> (4 - at % 2 * 4) & 0xf;
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(nibble(at))]))
    }

    /// Checks only the length: with any other character it is the digest of no script.
    pub fn parse(text: &[u8]) -> Option<Self> {
        Some(Self(<[u8; 40]>::try_from(text).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }

    /// Its 40 digits.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// A script's source.
pub struct Script {
    /// The digest of `text`.
    pub digest: Digest,
    /// All of it, as the client sent it.
    pub text: Box<[u8]>,
    /// There are none without a shebang, which is not the same as a shebang without flags.
    pub flags: Option<Flags>,
    /// The length of the shebang without its line end, which keeps the numbers of the other lines.
    shebang_len: usize,
}

/// What a shebang, or the registration of a function, declares.
#[derive(Clone, Copy, Default)]
pub struct Flags(pub(crate) u8);

impl Flags {
    /// It only reads.
    pub const NO_WRITES: Self = Self(1 << 0);
    /// It may write when the server is over `maxmemory`.
    pub const ALLOW_OOM: Self = Self(1 << 1);
    /// It may run on a replica that has lost its primary.
    pub const ALLOW_STALE: Self = Self(1 << 2);
    /// It must not run in a cluster.
    pub const NO_CLUSTER: Self = Self(1 << 3);
    /// In a cluster, it may use the keys of several of the node's slots.
    pub const ALLOW_CROSS_SLOT: Self = Self(1 << 4);

    /// In the order of their bits.
    const NAMES: [&str; 5] =
        ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    /// Those of a script's text, if it has a valid shebang.
    pub fn of_script(text: &[u8]) -> Option<Self> {
        parse_shebang(shebang(text).ok()??).ok()
    }

    /// Whether `flag` is among them.
    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// Their names, in Valkey's order.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let bits = (0..Self::NAMES.len()).filter(move |bit| self.has(Self(1 << bit)));
        bits.map(|bit| Self::NAMES[bit])
    }

    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        Self::NAMES.iter().position(|it| it.as_bytes() == name).map(|bit| Self(1 << bit))
    }

    pub(crate) fn with(self, flag: Self) -> Self {
        Self(self.0 | flag.0)
    }
}

impl Script {
    /// Reads the shebang, if there is one. It compiles nothing.
    pub fn new(digest: Digest, text: &[u8]) -> Result<Self, Failure> {
        let line = shebang(text)?;
        let (flags, shebang_len) =
            (line.map(parse_shebang).transpose()?, line.map_or(0, <[u8]>::len));
        Ok(Self { digest, text: text.into(), flags, shebang_len })
    }

    pub(super) fn code(&self) -> &[u8] {
        &self.text[self.shebang_len..]
    }
}

/// An error that repeats a part of a shebang.
pub(crate) fn quoting(before: &str, text: &[u8], after: &str) -> Failure {
    let text = &text[..text.len().min(MAX_QUOTED)];
    Failure::new([b"ERR ", before.as_bytes(), text, after.as_bytes()].concat())
}

/// The first line without its end, if it is a shebang.
fn shebang(text: &[u8]) -> Result<Option<&[u8]>, Failure> {
    if !text.starts_with(b"#!") {
        return Ok(None);
    }
    let end = memchr::memchr(b'\n', text);
    Ok(Some(&text[..end.ok_or_else(|| Failure::new("ERR Invalid script shebang"))?]))
}

fn parse_shebang(line: &[u8]) -> Result<Flags, Failure> {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let engine = words.next().and_then(|word| word.strip_prefix(b"#!")).unwrap_or_default();
    let mut flags = Flags::default();
    for word in words {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| quoting("Unknown lua shebang option: ", word, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unexpected = || quoting("Unexpected flag in script shebang: ", name, "");
            flags = flags.with(Flags::named(name).ok_or_else(unexpected)?);
        }
    }
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(quoting("Could not find scripting engine '", engine, "'"));
    }
    Ok(flags)
}
