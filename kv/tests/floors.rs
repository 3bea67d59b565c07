//! The check of the floors, which `scripts/lint` runs, lets no upward import through.

use std::fs;
use std::process::Command;

/// What the check says of a crate whose file `low/inner.rs` has `line`, if it objects.
fn objection(line: &str) -> Option<String> {
    let source = tempfile::tempdir().unwrap();
    fs::create_dir(source.path().join("low")).unwrap();
    for (file, text) in [
        ("lib.rs", "mod ground;\nmod low;\nmod high;\n\npub use self::high::Server;"),
        ("ground.rs", ""),
        ("low/mod.rs", "mod inner;"),
        ("low/inner.rs", line),
        ("high.rs", "use crate::low::Thing;"),
    ] {
        fs::write(source.path().join(file), format!("{text}\n")).unwrap();
    }
    let check = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/lib/floors");
    let output = Command::new(check).arg(source.path()).output().unwrap();
    (!output.status.success()).then(|| String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_module_may_use_itself_and_those_below() {
    for line in [
        "use crate::ground::Thing;",
        "use crate::low::Thing;",
        "use super::Thing;",
        "mod tests {\n    use super::super::Thing;\n}",
        "let version = crate::VERSION;",
        "/// See [`crate::high::Server`].",
    ] {
        assert_eq!(objection(line), None, "{line}");
    }
}

#[test]
fn every_way_up_is_found() {
    for (line, reason) in [
        ("use crate::high::Server;", "low uses high, which is above it"),
        ("fn f(_: crate::ground::A, _: crate::high::B) {}", "low uses high, which is above it"),
        ("use crate::Server;", "name the module"),
        ("use crate::{ground, high};", "name the module"),
        ("use crate::*;", "name the module"),
        ("use super::super::high::Server;", "`super` leaves low"),
        ("use crate as all;", "this could name any module"),
        ("#[path = \"../high.rs\"]", "this could name any module"),
    ] {
        let said = objection(line).unwrap_or_else(|| panic!("{line} passed"));
        assert!(said.contains(&format!("low/inner.rs:1: {reason}")), "{line}: {said}");
    }
}
