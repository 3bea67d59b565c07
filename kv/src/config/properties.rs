//! What holds for any configuration file. The tests and the fuzz target share it.

use std::io;
use std::path::{Path, PathBuf};

use super::directive::Place;
use super::files::Files;
use super::load::Loader;
use super::rewrite::{rewritten, stated};
use super::settings::Setting;
use super::{Config, ConfigError, syntax, users};
use crate::users::{Dialect, Users};

/// Files named `0`, `1` and so on, in every directory. Every pattern matches all but the first.
pub(super) struct Memory<'a>(pub(super) Vec<&'a [u8]>);

impl Files for Memory<'_> {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let index = self.identity(path).to_str().and_then(|name| name.parse::<usize>().ok());
        Ok(index.and_then(|index| self.0.get(index)).ok_or(io::ErrorKind::NotFound)?.to_vec())
    }

    fn identity(&self, path: &Path) -> PathBuf {
        path.file_name().unwrap_or_default().into()
    }

    fn matching(&self, _: &Path, _: &str) -> io::Result<Vec<PathBuf>> {
        Ok((1..self.0.len()).map(|index| index.to_string().into()).collect())
    }
}

impl Memory<'_> {
    /// Reads `text` in the place of the first file.
    pub(super) fn load(&self, text: &[u8]) -> Result<Config, ConfigError> {
        let mut loader = Loader::new(self);
        loader.text(Path::new("0"), Ok(text.into()), Place::Flag)?;
        loader.finish()
    }

    pub(super) fn rewrite(&self, config: &Config, text: &[u8]) -> Result<Vec<u8>, String> {
        rewritten(config, self, Path::new("0"), text.into())
    }
}

/// `input` is a change of the form `name value` or `user name rules`, and then up to three files, with
/// `0x01` between. The first is also read as an ACL file.
///
/// # Panics
///
/// If a message is not one line, or a rewrite loses a setting, a user or a comment.
#[cfg_attr(not(fuzzing), expect(unreachable_pub))]
pub fn check_config(input: &[u8]) {
    let mut parts = input.splitn(4, |&byte| byte == 1);
    let change = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let files = Memory(parts.collect());
    let Some(&old) = files.0.first() else { return };
    assert_eq!(
        syntax::words(format!("x {}", syntax::quote(&change)).as_bytes()).unwrap(),
        ["x", &change]
    );

    let loaded = files
        .load(old)
        .inspect_err(|error| assert!(!error.0.contains(char::is_control), "{error:?}"));
    let was_valid = loaded.is_ok();
    let mut config = loaded.unwrap_or_default();
    if let Some((name, value)) = change.split_once(' ') {
        let _ = config.set(name, value);
    }
    let dialect = config.dialect(None);
    if let Ok(changed) = users::parse(change.as_bytes(), dialect) {
        // As only a command could, on a server that has started.
        for user in changed.iter().filter(|it| it.name != changed.default_user().name) {
            let _ = config.users.insert((**user).clone());
        }
    }
    check_acl_file(old, dialect);

    let Ok(text) = syntax::decode(old.into()) else { return };
    let new = match files.rewrite(&config, old) {
        Err(_) if !was_valid => return,
        // An included file is never changed, and nothing overrides a user in it.
        Err(error) if error.contains("user") && files.0.len() > 1 => return,
        outcome => outcome.unwrap(),
    };
    assert!(comments(&new).starts_with(&comments(&text)));
    if was_valid {
        assert_eq!(files.rewrite(&config, &new).unwrap(), new);
        let again = files.load(&new).unwrap();
        for setting in Setting::all() {
            assert_eq!(stated(setting, &again), stated(setting, &config), "{}", setting.name);
        }
        assert!(config.acl_file.is_some() || are_same(&again.users, &config.users));
    }
}

fn check_acl_file(text: &[u8], dialect: Dialect<'_>) {
    match users::parse(text, dialect) {
        Ok(read) => assert!(are_same(&users::parse(&users::text(&read), dialect).unwrap(), &read)),
        Err((_, reason)) => assert!(!reason.contains(char::is_control), "{reason:?}"),
    }
}

fn are_same(some: &Users, others: &Users) -> bool {
    some.iter().eq(others.iter())
}

fn comments(text: &[u8]) -> Vec<&[u8]> {
    syntax::lines(text).map(syntax::trim).filter(|line| line.starts_with(b"#")).collect()
}
