use bytes::{Bytes, BytesMut};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use rdma_kv_protocol::resp::{Encoder, ReplyDecoder, ReplyError, ReplyLimits, Value, Version};

use crate::{pieces, seeded};

fn encode(version: Version, write: impl FnOnce(&mut Encoder<Vec<u8>>)) -> Vec<u8> {
    let mut encoder = Encoder::new(Vec::new(), version);
    write(&mut encoder);
    encoder.into_inner()
}

fn decode(limits: ReplyLimits, wire: &[u8], sizes: &[usize]) -> Result<Vec<Value>, ReplyError> {
    let mut decoder = ReplyDecoder::new(limits);
    let (mut input, mut replies) = (BytesMut::new(), Vec::new());
    for piece in pieces(wire, sizes) {
        input.extend_from_slice(piece);
        while let Some(reply) = decoder.decode(&mut input)? {
            replies.push(reply);
        }
    }
    Ok(replies)
}

fn decode_whole(wire: impl AsRef<[u8]>) -> Result<Vec<Value>, ReplyError> {
    decode(ReplyLimits::default(), wire.as_ref(), &[usize::MAX])
}

#[test]
fn every_type_has_its_form_in_both_versions() {
    let one = || Value::Integer(1);
    let pair = || vec![(one(), Value::Integer(-20))];
    for (value, resp3, resp2) in [
        (Value::Null, "_|", "$-1|"),
        (Value::Simple("OK".into()), "+OK|", "+OK|"),
        (Value::Error("ERR no".into()), "-ERR no|", "-ERR no|"),
        (Value::Bulk("".into()), "$0||", "$0||"),
        (Value::Boolean(true), "#t|", ":1|"),
        (Value::Boolean(false), "#f|", ":0|"),
        (Value::Double(1.5), ",1.5|", "$3|1.5|"),
        (Value::BigNumber("-12".into()), "(-12|", "$3|-12|"),
        (Value::Verbatim { format: *b"txt", text: "hi".into() }, "=6|txt:hi|", "$2|hi|"),
        (Value::Array(vec![]), "*0|", "*0|"),
        (Value::Set(vec![one()]), "~1|:1|", "*1|:1|"),
        (Value::Push(vec![one()]), ">1|:1|", "*1|:1|"),
        (Value::Map(pair()), "%1|:1|:-20|", "*2|:1|:-20|"),
        (Value::Attributed { attributes: pair(), value: one().into() }, "@1|:1|:-20|:1|", ":1|"),
    ] {
        // `|` stands for CR LF, and `@` for RESP's own `|`.
        let wire = |form: &str| form.replace('|', "\r\n").replace('@', "|").into_bytes();
        assert_eq!(encode(Version::Resp2, |out| out.value(&value)), wire(resp2), "{value:?}");
        assert_eq!(encode(Version::Resp3, |out| out.value(&value)), wire(resp3), "{value:?}");
        assert_eq!(decode_whole(wire(resp3)), Ok(vec![value]));
    }
    assert_eq!(encode(Version::Resp2, Encoder::null_array), b"*-1\r\n");
    assert_eq!(encode(Version::Resp3, Encoder::null_array), b"_\r\n");
    assert_eq!(encode(Version::Resp2, Encoder::ok), b"+OK\r\n");
}

#[test]
fn other_forms_of_null_and_error_decode() {
    let expected = vec![Value::Null, Value::Null, Value::Error("E\r\n".into())];
    assert_eq!(decode_whole("$-1\r\n*-1\r\n!3\r\nE\r\n\r\n"), Ok(expected));
}

#[test]
fn a_line_break_cannot_end_a_line_early() {
    assert_eq!(encode(Version::Resp2, |out| out.error("ERR a\r\n+OK\n")), b"-ERR a  +OK \r\n");
    assert_eq!(encode(Version::Resp2, |out| out.simple("\ra")), b"+ a\r\n");
    assert_eq!(encode(Version::Resp3, |out| out.big_number(b"1\n2")), b"(1 2\r\n");
}

/// Each text is what Valkey 9.1 answers to `ZINCRBY` or `ZSCORE` for that number, NaN aside.
#[test]
fn doubles_are_written_as_valkey_writes_them() {
    for text in [
        "0",
        "-0",
        "inf",
        "-inf",
        "nan",
        "3",
        "0.1",
        "0.000001",
        "1e-7",
        "1.5e-6",
        "0.0012345678",
        "1.2345678e-4",
        "1234.1234567",
        "1.23451234567e+4",
        "1000000000000000000",
        "4611686018427387904",
        "5e+18",
        "12345678901230000000",
        "1.7976931348623157e+308",
        "-2.2250738585072014e-308",
        "5e-324",
    ] {
        let written = encode(Version::Resp3, |out| out.double(text.parse().unwrap()));
        assert_eq!(String::from_utf8(written).unwrap(), format!(",{text}\r\n"));
    }
}

#[test]
fn malformed_replies_name_their_fault() {
    for (wire, part) in [
        (":1x\r\n", "integer"),
        (",\r\n", "double"),
        ("#y\r\n", "boolean"),
        ("_0\r\n", "null"),
        ("(-\r\n", "big number"),
        ("$-2\r\n", "length"),
        ("*?\r\n", "length"),
        ("=3\r\ntxt\r\n", "verbatim string"),
        ("$1\r\nabc", "line ending"),
        ("+a\rb", "line ending"),
    ] {
        assert_eq!(decode_whole(wire), Err(ReplyError::Malformed(part)), "{wire:?}");
    }
    assert_eq!(decode_whole("HTTP/1.1 400\r\n"), Err(ReplyError::UnknownType(b'H')));
    assert_eq!(decode_whole("\r\n"), Err(ReplyError::UnknownType(b'\r')));
}

#[test]
fn each_limit_admits_its_value_and_no_more() {
    let mut limits = ReplyLimits::default();
    (limits.bulk_len, limits.line_len, limits.elements, limits.depth) = (1, 4, 3, 2);
    for (fits, too_large, limit) in [
        ("$1\r\na\r\n", "$2\r\n", "1 bytes in a string"),
        ("+abc\r\n", "+abcd", "4 bytes in a line"),
        ("*1\r\n%1\r\n_\r\n_\r\n", "*2\r\n%1\r\n", "3 elements"),
        ("*1\r\n*0\r\n", "|0\r\n|0\r\n|0\r\n", "2 levels of nesting"),
    ] {
        assert_eq!(decode(limits, fits.repeat(2).as_bytes(), &[1]).unwrap().len(), 2);
        let error = decode(limits, too_large.as_bytes(), &[1]).unwrap_err();
        assert_eq!(error.to_string(), format!("a reply is over the limit of {limit}"));
    }
}

#[test]
fn a_declared_length_allocates_nothing() {
    let mut limits = ReplyLimits::default();
    (limits.bulk_len, limits.elements) = (usize::MAX, usize::MAX);
    let wire = format!("|{0}\r\n*{0}\r\n${0}\r\nabc", usize::MAX);
    assert_eq!(decode(limits, wire.as_bytes(), &[1]), Ok(vec![]));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn values_survive_any_split(values in vec(value(), 1..4), sizes in vec(1..40_usize, 1..8)) {
        let wire = |version| encode(version, |out| values.iter().for_each(|value| out.value(value)));
        let decoded = |version| decode(ReplyLimits::default(), &wire(version), &sizes).unwrap();
        prop_assert_eq!(decoded(Version::Resp2).len(), values.len());
        prop_assert_eq!(&decoded(Version::Resp3), &values);
    }

    #[test]
    fn noise_reads_the_same_however_it_is_split(
        lines in vec((select(&b"+-:$*_#,(!=%~>|\r"[..]), select(&["", "0", "1", "2", "-1", "t"][..])), 0..8),
        sizes in vec(1..6_usize, 1..4),
    ) {
        let line = |&(marker, text): &(u8, &str)| [&[marker], text.as_bytes(), b"\r\n"].concat();
        let wire: Vec<u8> = lines.iter().flat_map(line).collect();
        prop_assert_eq!(decode(ReplyLimits::default(), &wire, &sizes), decode_whole(&wire));
    }
}

fn value() -> impl Strategy<Value = Value> {
    let bytes = || vec(any::<u8>(), 0..120).prop_map(Bytes::from);
    let line = || vec(b' '..=u8::MAX, 0..20).prop_map(Bytes::from);
    let leaf = prop_oneof![
        Just(Value::Null),
        line().prop_map(Value::Simple),
        line().prop_map(Value::Error),
        (any::<i64>(), 0..64).prop_map(|(bits, shift)| Value::Integer(bits >> shift)),
        bytes().prop_map(Value::Bulk),
        any::<bool>().prop_map(Value::Boolean),
        any::<f64>().prop_map(Value::Double),
        any::<i128>().prop_map(|number| Value::BigNumber(number.to_string().into())),
        (any::<[u8; 3]>(), bytes()).prop_map(|(format, text)| Value::Verbatim { format, text }),
    ];
    leaf.prop_recursive(4, 32, 4, |inner| {
        let items = || vec(inner.clone(), 0..5);
        let pairs = || vec((inner.clone(), inner.clone()), 0..3);
        prop_oneof![
            items().prop_map(Value::Array),
            items().prop_map(Value::Set),
            items().prop_map(Value::Push),
            pairs().prop_map(Value::Map),
            (pairs(), inner.clone()).prop_map(|(attributes, value)| Value::Attributed {
                attributes,
                value: value.into()
            }),
        ]
    })
}
