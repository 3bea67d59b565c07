//! What holds for any input. The tests and the fuzz target share it.

use std::collections::BTreeMap;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use futures::io::{AsyncBufRead, AsyncRead};
use rdma_kv_store::collections::{Hash, Limits, List, PackLimit, Set, SortedSet};
use rdma_kv_store::{DbIndex, Entry, Kind, Timestamp};

use super::format::{self, VERSION};
use super::{Reader, Version, Writer, functions, payload};

/// `input` is a byte of options, and then a file.
///
/// # Panics
///
/// If the outcome depends on how the file is split, an error is not a line of plain text, or what
/// was read cannot be written and read again.
#[cfg_attr(not(fuzzing), expect(unreachable_pub))]
pub fn check_rdb(input: &[u8]) {
    let Some((&options, file)) = input.split_first() else { return };
    let (piece, checksum) = (usize::from(options % 32) + 1, options & 32 != 0);
    let tight = PackLimit { entries: 2, value: 4 };
    let limits = match options & 64 {
        0 => Limits::default(),
        _ => Limits {
            hash: tight,
            set: tight,
            integer_set: 3,
            sorted_set: tight,
            list: 2,
            stream_entries: 3,
            stream_bytes: 64,
        },
    };

    // The same bytes as payloads, with a trailer that lets them be read.
    let mut sealed = [file, &VERSION.to_le_bytes()].concat();
    sealed.extend(format::checksum(&sealed).to_le_bytes());
    if let Ok(libraries) = functions::decode(&sealed) {
        let again = functions::encode(libraries.iter().map(|source| &**source));
        assert_eq!(functions::decode(&again), Ok(libraries));
    }
    payload::decode(&sealed, b"k", None, &limits)
        .iter()
        .for_each(|it| assert_restores(it, &limits));

    let whole = read(file, usize::MAX, limits, checksum);
    let entries = match (whole, read(file, piece, limits, checksum)) {
        (Ok(whole), Ok(split)) => {
            assert_eq!(contents(&whole), contents(&split));
            whole
        }
        (Err(whole), Err(split)) => {
            let message = whole.to_string();
            assert_eq!((whole.kind(), &message), (io::ErrorKind::InvalidData, &split.to_string()));
            return assert!(message.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{message}");
        }
        _ => panic!("splitting the file has changed whether it can be read"),
    };

    let again = read(&write(&entries, true), usize::MAX, limits, true).unwrap();
    assert_eq!(contents(&again), contents(&entries));
    entries.iter().for_each(|(_, entry)| assert_restores(entry, &limits));
}

fn assert_restores(entry: &Entry, limits: &Limits) {
    let restored = payload::decode(&payload::encode(entry), entry.key(), entry.deadline(), limits);
    assert_eq!(Contents::of(&restored.unwrap()), Contents::of(entry));
}

/// An entry in a form that can be compared.
#[derive(Debug, PartialEq)]
pub(super) struct Contents {
    pub(super) key: Vec<u8>,
    pub(super) deadline: Option<Timestamp>,
    pub(super) kind: Kind,
    /// Each element, or the arguments with which a command adds each pair. Sorted, if in no order.
    pub(super) items: Vec<Vec<Vec<u8>>>,
    /// The fields of a hash that have deadlines.
    pub(super) field_deadlines: BTreeMap<Vec<u8>, Timestamp>,
}

impl Contents {
    pub(super) fn of(entry: &Entry) -> Self {
        let one = |element: &[u8]| vec![element.to_vec()];
        let mut items: Vec<_> = match entry.kind() {
            Kind::String => vec![one(entry.text().unwrap().bytes)],
            Kind::List => entry.collection::<List>().unwrap().iter().map(one).collect(),
            Kind::Set => entry.collection::<Set>().unwrap().iter().map(one).collect(),
            Kind::Hash => {
                let pairs = entry.collection::<Hash>().unwrap().iter();
                pairs.map(|(field, value)| vec![field.into(), value.into()]).collect()
            }
            Kind::Stream => vec![one(&crate::payload::encode(entry))],
            Kind::SortedSet => {
                let pairs = entry.collection::<SortedSet>().unwrap().iter();
                pairs.map(|(it, score)| vec![format!("{score:e}").into(), it.into()]).collect()
            }
        };
        assert!(!items.is_empty());
        if matches!(entry.kind(), Kind::Hash | Kind::Set) {
            items.sort();
        }
        let timed = entry.collection::<Hash>().into_iter().flat_map(|hash| {
            hash.iter().filter_map(|(field, _)| Some((field.to_vec(), hash.deadline(field)?)))
        });
        let field_deadlines = BTreeMap::from_iter(timed);
        assert_eq!(field_deadlines.values().min().copied(), entry.first_field_deadline());
        let (key, deadline) = (entry.key().into(), entry.deadline());
        Self { key, deadline, kind: entry.kind(), items, field_deadlines }
    }
}

pub(super) fn contents(entries: &[(DbIndex, Entry)]) -> Vec<(DbIndex, Contents)> {
    entries.iter().map(|(database, entry)| (*database, Contents::of(entry))).collect()
}

pub(super) fn write(entries: &[(DbIndex, Entry)], checksum: bool) -> Vec<u8> {
    let version = Version::holding(entries.iter().any(|it| it.1.first_field_deadline().is_some()));
    let mut writer = Writer::new(Vec::new(), version, &[], checksum).unwrap();
    entries.iter().for_each(|(database, entry)| writer.entry(*database, entry).unwrap());
    writer.finish().unwrap()
}

/// Reads a file that arrives `piece` bytes at a time.
pub(super) fn read(
    file: &[u8],
    piece: usize,
    limits: Limits,
    checksum: bool,
) -> io::Result<Vec<(DbIndex, Entry)>> {
    let mut input = Pieces { rest: file, piece, arrived: 0 };
    let (entries, position) = spin(async {
        let (mut reader, mut entries) = (Reader::new(&mut input, limits, checksum).await?, vec![]);
        while let Some(entry) = reader.next().await? {
            entries.push(entry);
        }
        io::Result::Ok((entries, reader.position()))
    })?;
    assert_eq!(position as usize + input.rest.len(), file.len());
    Ok(entries)
}

/// Runs a future that waits for nothing but [`Pieces`].
pub(super) fn spin<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(outcome) = future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
        {
            return outcome;
        }
    }
}

/// Input that makes its reader wait for each piece.
struct Pieces<'a> {
    rest: &'a [u8],
    piece: usize,
    arrived: usize,
}

impl AsyncBufRead for Pieces<'_> {
    fn poll_fill_buf(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        if self.arrived == 0 && !self.rest.is_empty() {
            self.arrived = self.piece.min(self.rest.len());
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(&self.rest[..self.arrived]))
    }

    fn consume(mut self: Pin<&mut Self>, count: usize) {
        self.arrived -= count;
        self.rest = &self.rest[count..];
    }
}

impl AsyncRead for Pieces<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        out: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let mut arrived = std::task::ready!(self.as_mut().poll_fill_buf(cx))?;
        Poll::Ready(io::Read::read(&mut arrived, out).inspect(|&count| self.consume(count)))
    }
}
