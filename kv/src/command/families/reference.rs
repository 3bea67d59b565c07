//! Generates the command reference, and checks that the manual has the current one.

use std::fmt::Write as _;
use std::{env, fs};

use super::introspection::flag_names;
use super::unsupported::MISSING;
use crate::command::{Run, rows};

const MARK: &str =
    "<!-- Generated from the command table: RDMA_KV_BLESS=1 cargo test reference -->\n";

fn generate() -> String {
    let shown = |name: &str| format!("`{}`", name.to_ascii_uppercase().replace('|', " "));
    let (mut text, mut groups) = (String::new(), Vec::new());
    for group in rows().iter().map(|row| row.family.group) {
        if groups.contains(&group) {
            continue;
        }
        groups.push(group);
        let _ = write!(text, "\n## {group}\n\n| Command | Does | Flags |\n|---|---|---|\n");
        for row in rows().iter().filter(|row| row.family.group == group) {
            if !matches!(row.run, Run::Container) && !row.name.ends_with("|help") {
                let flags = flag_names(row)
                    .filter(|flag| ["write", "readonly", "admin", "blocking"].contains(flag));
                let _ = writeln!(
                    text,
                    "| {} | {} | {} |",
                    shown(row.name),
                    row.summary,
                    Vec::from_iter(flags).join(" ")
                );
            }
        }
    }
    text += "\n## Not supported\n\nThese get an error that names what is missing.\n\n| Feature | Commands |\n|---|---|\n";
    for (feature, names) in MISSING {
        let _ = writeln!(
            text,
            "| {feature} | {} |",
            Vec::from_iter(names.split(' ').map(shown)).join(", ")
        );
    }
    text
}

#[test]
fn the_reference_is_current() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
    let manual = fs::read_to_string(path).unwrap();
    let (prose, reference) = manual.split_once(MARK).expect("the manual has the mark");
    if env::var_os("RDMA_KV_BLESS").is_some() {
        return fs::write(path, [prose, MARK, &generate()].concat()).unwrap();
    }
    assert!(reference == generate(), "docs/commands.md is out of date. {MARK}");
}
