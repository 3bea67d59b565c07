//! Replies as text.

use std::io::Write;

use rdma_kv::client::Value;

#[derive(Clone, Copy)]
pub(crate) enum Style {
    /// Each string as it is, on a line of its own.
    Raw,
    /// With types and positions, and nothing that a terminal would act on.
    Typed,
}

pub(crate) fn show(value: &Value, style: Style) -> Vec<u8> {
    let mut out = Vec::new();
    match style {
        Style::Raw => raw(value, &mut out),
        Style::Typed => out.extend(typed(value).bytes()),
    }
    out.push(b'\n');
    out
}

fn raw(value: &Value, out: &mut Vec<u8>) {
    let lines = |items: Vec<&Value>, out: &mut Vec<u8>| {
        for (index, item) in items.into_iter().enumerate() {
            out.extend((index > 0).then_some(b'\n'));
            raw(item, out);
        }
    };
    match value {
        Value::Null => {}
        Value::Simple(text) | Value::Error(text) | Value::Bulk(text) => out.extend(&text[..]),
        Value::BigNumber(text) | Value::Verbatim { text, .. } => out.extend(&text[..]),
        Value::Integer(number) => drop(write!(out, "{number}")),
        Value::Double(number) => drop(write!(out, "{number}")),
        Value::Boolean(truth) => drop(write!(out, "({truth})")),
        Value::Array(items) | Value::Set(items) | Value::Push(items) => {
            lines(items.iter().collect(), out)
        }
        Value::Map(pairs) => {
            lines(pairs.iter().flat_map(|(key, value)| [key, value]).collect(), out)
        }
        Value::Attributed { value, .. } => raw(value, out),
    }
}

fn typed(value: &Value) -> String {
    match value {
        Value::Null => "(nil)".into(),
        Value::Simple(text) | Value::Verbatim { text, .. } => printable(text),
        Value::Error(text) => format!("(error) {}", printable(text)),
        Value::Bulk(bytes) => {
            format!("\"{}\"", bytes.escape_ascii().to_string().replace("\\'", "'"))
        }
        Value::Integer(number) => format!("(integer) {number}"),
        Value::BigNumber(digits) => format!("(big number) {}", printable(digits)),
        Value::Double(number) => format!("(double) {number}"),
        Value::Boolean(truth) => format!("({truth})"),
        Value::Array(items) | Value::Push(items) => numbered(items.iter().map(typed), ')', "array"),
        Value::Set(items) => numbered(items.iter().map(typed), '~', "set"),
        Value::Map(pairs) => {
            let pair = |(key, value): &(Value, Value)| match typed(value) {
                value if value.contains('\n') => format!("{} =>\n{value}", typed(key)),
                value => format!("{} => {value}", typed(key)),
            };
            numbered(pairs.iter().map(pair), '#', "hash")
        }
        Value::Attributed { value, .. } => typed(value),
    }
}

fn numbered(items: impl ExactSizeIterator<Item = String>, mark: char, kind: &str) -> String {
    if items.len() == 0 {
        return format!("(empty {kind})");
    }
    let width = items.len().to_string().len();
    let indent = format!("\n{}", " ".repeat(width + 2));
    let line = |(item, number): (String, usize)| {
        format!("{number:>width$}{mark} {}", item.replace('\n', &indent))
    };
    items.zip(1..).map(line).collect::<Vec<_>>().join("\n")
}

fn printable(text: &[u8]) -> String {
    let is_harmless = |c: char| !c.is_control() || matches!(c, '\n' | '\r' | '\t');
    String::from_utf8_lossy(text)
        .chars()
        .map(|c| if is_harmless(c) { c } else { '\u{fffd}' })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nested_replies_line_up() {
        let inner = Value::Array(vec![Value::Bulk("it's \"\x1b\n".into()), Value::Null]);
        let reply = Value::Array(vec![Value::Integer(-1), inner, Value::Set(Vec::new())]);
        let expected =
            "1) (integer) -1\n2) 1) \"it's \\\"\\x1b\\n\"\n   2) (nil)\n3) (empty set)\n";
        assert_eq!(String::from_utf8(show(&reply, Style::Typed)).unwrap(), expected);
        assert_eq!(show(&reply, Style::Raw), b"-1\nit's \"\x1b\n\n\n\n");
    }
}
