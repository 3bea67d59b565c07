//! The kinds of value that settings take. Errors are worded as Valkey's `CONFIG SET` words them.

use std::fmt::{self, Display};
use std::ops::RangeInclusive;
use std::str::FromStr;

use rdma_kv_runtime::PollMode;

use super::Class;

/// Why a value was refused.
pub(crate) type Reason = String;

/// Valkey's limit on `bind` and `rdma-bind`.
const MAX_BIND_ADDRESSES: usize = 16;

/// The size of the kernel's default CPU mask.
pub(super) const MAX_CPUS: usize = 1024;

pub(super) fn integer<T: TryFrom<i64>>(
    text: &str,
    range: RangeInclusive<i64>,
) -> Result<T, Reason> {
    within(text.parse().map_err(|_| "argument couldn't be parsed into an integer")?, range)
}

pub(super) fn file_name(setting: &str, text: &str) -> Result<String, Reason> {
    if text.contains('/') || ["", ".", ".."].contains(&text) {
        return Err(format!("{setting} can't be a path, just a filename"));
    }
    Ok(text.into())
}

pub(super) fn file_mode(text: &str) -> Result<u32, Reason> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or_else(|| "argument must be an octal number between 0 and 777".into())
}

/// A number of bytes, with an optional unit: `k` is 1,000 and `kb` is 1,024.
pub(super) fn memory(text: &str, range: RangeInclusive<usize>) -> Result<usize, Reason> {
    const INVALID: &str = "argument must be a memory value";
    let (digits, unit) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    let unit = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return Err(INVALID.into()),
    };
    let bytes = digits.parse().ok().and_then(|n: i64| n.checked_mul(unit)).ok_or(INVALID)?;
    within(bytes, *range.start() as i64..=*range.end() as i64)
}

fn within<T: TryFrom<i64>>(value: i64, range: RangeInclusive<i64>) -> Result<T, Reason> {
    T::try_from(value).ok().filter(|_| range.contains(&value)).ok_or_else(|| {
        format!("argument must be between {} and {} inclusive", range.start(), range.end())
    })
}

/// The choice that `text` names, in any letter case.
pub(super) fn named<T: Copy>(choices: &[(&str, T)], text: &str) -> Result<T, Reason> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|&(_, value)| value).ok_or_else(|| {
        let names = Vec::from_iter(choices.iter().map(|&(name, _)| name));
        format!("argument(s) must be one of the following: {}", names.join(", "))
    })
}

pub(super) fn name_of<T: PartialEq>(choices: &[(&str, T)], value: T) -> String {
    choices.iter().filter(|(_, it)| *it == value).map(|&(name, _)| name).collect()
}

pub(super) fn yes_or_no(text: &str) -> Result<bool, Reason> {
    match text.to_ascii_lowercase().as_str() {
        "yes" => Ok(true),
        "no" => Ok(false),
        _ => Err("argument must be 'yes' or 'no'".into()),
    }
}

/// -1 stands for none.
pub(super) fn traffic_class(text: &str) -> Result<Option<u8>, Reason> {
    integer::<i64>(text, -1..=255).map(|class| class.try_into().ok())
}

pub(super) fn poll_mode(text: &str) -> Result<PollMode, Reason> {
    let mut modes = [PollMode::Adaptive, PollMode::Busy, PollMode::Sleep].into_iter();
    let mode = modes.find(|mode| text.eq_ignore_ascii_case(&mode.to_string()));
    mode.ok_or_else(|| "argument(s) must be one of the following: adaptive, busy, sleep".into())
}

/// CPUs as `taskset` lists them: `0,2`, `0-3`, or `0-7:2` for every second one.
pub(super) fn cpu_list(text: &str) -> Result<Vec<usize>, Reason> {
    let item = |item: &str| {
        let number = |text: &str| text.trim().parse().ok().filter(|&cpu: &usize| cpu < MAX_CPUS);
        let (range, step) = item.split_once(':').unwrap_or((item, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let (first, last, step) = (number(first)?, number(last)?, number(step)?);
        (first <= last && step > 0).then(|| (first..=last).step_by(step))
    };
    let mut cpus = Vec::new();
    for text in text.split_terminator(',') {
        let invalid = || format!("expected CPUs below {MAX_CPUS}, such as 0,2 or 0-3 or 0-7:2");
        for cpu in item(text).ok_or_else(invalid)? {
            if !cpus.contains(&cpu) {
                cpus.push(cpu);
            }
        }
    }
    Ok(cpus)
}

pub(super) fn join<T: Display>(items: &[T], separator: &str) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(separator)
}

/// One item of `bind` or `rdma-bind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct BindAddress {
    /// An IP address, a host name, `*` for all of IPv4 or `::*` for all of IPv6.
    pub(crate) host: String,
    /// Written with a leading `-`: skipped if this machine does not have the address.
    pub(crate) optional: bool,
}

impl BindAddress {
    pub(crate) fn everywhere() -> Vec<Self> {
        vec![
            Self { host: "*".into(), optional: false },
            Self { host: "::*".into(), optional: true },
        ]
    }

    pub(super) fn list(text: &str) -> Result<Vec<Self>, Reason> {
        if text.split_ascii_whitespace().nth(MAX_BIND_ADDRESSES).is_some() {
            return Err("Too many bind addresses specified.".into());
        }
        text.split_ascii_whitespace().map(Self::parse).collect()
    }

    fn parse(text: &str) -> Result<Self, Reason> {
        /// The longest name in the DNS.
        const MAX_HOST: usize = 253;
        let host = text.strip_prefix('-').unwrap_or(text);
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".:*%_-".contains(&byte);
        if !(1..=MAX_HOST).contains(&host.len()) || !host.bytes().all(allowed) {
            return Err("each address must be an IP address, a host name, * or ::*".into());
        }
        Ok(Self { host: host.into(), optional: host.len() < text.len() })
    }
}

impl Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

/// It never shows in debug output.
#[derive(Clone)]
pub(crate) struct Password(String);

impl Password {
    /// The longest argument that a client may send before it has authenticated.
    const MAX_LEN: usize = 16 << 10;

    /// The empty password is none.
    pub(super) fn parse(text: &str) -> Result<Option<Self>, Reason> {
        if text.len() > Self::MAX_LEN {
            return Err("a password has at most 16 KiB".into());
        }
        Ok((!text.is_empty()).then(|| Self(text.into())))
    }

    pub(crate) fn reveal(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum MemoryShare {
    Bytes(usize),
    /// Of `maxmemory`.
    Percent(usize),
}

impl FromStr for MemoryShare {
    type Err = Reason;

    fn from_str(text: &str) -> Result<Self, Reason> {
        match text.strip_suffix('%') {
            Some(digits) => match integer(digits, 0..=i64::MAX)? {
                percent @ ..=100 => Ok(Self::Percent(percent)),
                _ => Err("percentage argument must be less or equal to 100".into()),
            },
            None => memory(text, 0..=isize::MAX as usize).map(Self::Bytes),
        }
    }
}

impl Display for MemoryShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bytes(bytes) => write!(f, "{bytes}"),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}

/// A client is dropped with `hard` bytes unsent, or with `soft` for over `seconds`. 0 is no limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OutputLimit {
    pub(crate) hard: usize,
    pub(crate) soft: usize,
    pub(crate) seconds: u64,
}

impl OutputLimit {
    pub(super) const DEFAULTS: [Self; 3] = [
        Self { hard: 0, soft: 0, seconds: 0 },
        Self { hard: 256 << 20, soft: 64 << 20, seconds: 60 },
        Self { hard: 32 << 20, soft: 8 << 20, seconds: 60 },
    ];

    pub(super) fn show(limits: &[Self; 3]) -> String {
        let show = |(class, Self { hard, soft, seconds }): (_, &Self)| {
            format!("{class} {hard} {soft} {seconds}")
        };
        Vec::from_iter(["normal", "slave", "pubsub"].into_iter().zip(limits).map(show)).join(" ")
    }

    /// Changes the classes that `text` names.
    pub(super) fn update(limits: &mut [Self; 3], text: &str) -> Result<(), Reason> {
        let (words, mut new) = (Vec::from_iter(text.split_ascii_whitespace()), *limits);
        let (classes, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in classes {
            let limit =
                Class::named(class.as_bytes()).and_then(|class| new.get_mut(class as usize));
            let limit =
                limit.ok_or("Invalid client class specified in buffer limit configuration.")?;
            let bytes = |text| memory(text, 0..=isize::MAX as usize);
            let (Ok(hard), Ok(soft), Ok(seconds)) = (bytes(hard), bytes(soft), seconds.parse())
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                        .into(),
                );
            };
            *limit = Self { hard, soft, seconds };
        }
        *limits = new;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_units() {
        for (text, bytes) in [("5", 5), ("5b", 5), ("2k", 2000), ("2KB", 2048), ("1Gb", 1 << 30)] {
            assert_eq!(memory(text, 0..=1 << 40), Ok(bytes));
        }
        for text in ["", "kb", "-1", "1.5mb", "1 mb", "1tb", "9223372036854775807kb"] {
            assert_eq!(memory(text, 0..=1 << 40).unwrap_err(), "argument must be a memory value");
        }
    }

    #[test]
    fn cpu_lists() {
        assert_eq!(cpu_list("0-7:2,3,2").unwrap(), [0, 2, 4, 6, 3]);
        assert_eq!(cpu_list("").unwrap(), [0; 0]);
        for text in ["a", "3-1", "0-3:0", "1,,2", "0-99999999999", "-1"] {
            assert!(cpu_list(text).is_err(), "{text}");
        }
    }
}
