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

/// What a shebang declares.
#[derive(Clone, Copy, Default)]
pub struct Flags {
    /// The script only reads.
    pub no_writes: bool,
    /// The script may write when the server is over `maxmemory`.
    pub allow_oom: bool,
}

impl Script {
    /// Reads the shebang, if there is one. It compiles nothing.
    pub fn new(digest: Digest, text: &[u8]) -> Result<Self, Failure> {
        let (mut flags, mut shebang_len) = (None, 0);
        if text.starts_with(b"#!") {
            let end = memchr::memchr(b'\n', text);
            shebang_len = end.ok_or_else(|| Failure::new("ERR Invalid script shebang"))?;
            flags = Some(parse_shebang(&text[..shebang_len])?);
        }
        Ok(Self { digest, text: text.into(), flags, shebang_len })
    }

    pub(super) fn code(&self) -> &[u8] {
        &self.text[self.shebang_len..]
    }
}

fn parse_shebang(line: &[u8]) -> Result<Flags, Failure> {
    let quoting = |before: &str, text: &[u8], after: &str| {
        let text = &text[..text.len().min(MAX_QUOTED)];
        Failure::new([b"ERR ", before.as_bytes(), text, after.as_bytes()].concat())
    };
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let engine = words.next().and_then(|word| word.strip_prefix(b"#!")).unwrap_or_default();
    let mut flags = Flags::default();
    for word in words {
        let names = word.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| quoting("Unknown lua shebang option: ", word, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            match name {
                b"no-writes" => flags.no_writes = true,
                b"allow-oom" => flags.allow_oom = true,
                // These matter only on a replica or in a cluster.
                b"allow-stale" | b"no-cluster" | b"allow-cross-slot-keys" => {}
                _ => return Err(quoting("Unexpected flag in script shebang: ", name, "")),
            }
        }
    }
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(quoting("Could not find scripting engine '", engine, "'"));
    }
    Ok(flags)
}
