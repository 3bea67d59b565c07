//! `CONFIG REWRITE`: the least change to the file after which it gives the running settings.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use super::directive::{Draft, Place};
use super::files::{self, Disk, Files, MAX_BYTES};
use super::load::Loader;
use super::settings::{Setting, Takes};
use super::users::{self, Roll};
use super::{Config, syntax};
use crate::users::User;

/// Precedes the lines that are added.
const MARK: &str = "# Added by CONFIG REWRITE";

impl Config {
    /// Writes the settings to `path`, the file that they were read from. It blocks.
    pub(crate) fn rewrite(&self, path: &Path) -> io::Result<()> {
        // A symbolic link stays one.
        let target = Disk.identity(path);
        let old = match fs::metadata(&target) {
            Ok(file) if file.is_file() => Disk.read(&target)?,
            Ok(_) => return Err(io::Error::other("it is not a regular file")),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) => return Err(error),
        };
        // A node's role is in the cluster's own file.
        let primary = self.primary.clone().filter(|_| !self.cluster.is_on);
        let config = Self { primary, ..self.clone() };
        files::replace(&target, &rewritten(&config, &Disk, path, old).map_err(io::Error::other)?)
    }
}

/// The value that a file should give. `None` for one that the server works out at each start, and
/// for a path that is not text.
pub(super) fn stated(setting: &Setting, config: &Config) -> Option<String> {
    let is_stated = match setting.name {
        "io-threads" => config.cores.is_some() && !config.cores_are_automatic,
        "rdma-port" => config.rdma_port.is_some() && !config.rdma_is_automatic,
        "rdma-bind" => !config.rdma_is_automatic,
        "dir" => config.dir.to_str().is_some(),
        _ => true,
    };
    is_stated.then(|| (setting.get)(config))
}

pub(super) fn rewritten(
    config: &Config,
    files: &dyn Files,
    path: &Path,
    old: Vec<u8>,
) -> Result<Vec<u8>, String> {
    if old.len() > MAX_BYTES {
        return Err("it is larger than 16 MiB".into());
    }
    let old = syntax::decode(old)?;
    // The settings to which a text gives other values, with those that they should have.
    let differences = |text: &[u8]| {
        let read = Loader::skim(files, path, text);
        let wanted = Setting::all().filter_map(|it| Some((it, stated(it, config)?)));
        Vec::from_iter(wanted.filter(|(it, value)| stated(it, &read).as_ref() != Some(value)))
    };
    let mut document = Document::parse(&old);

    let refused = document.refused().into_iter().filter_map(|it| Some((it, stated(it, config)?)));
    for (setting, value) in differences(&old).into_iter().chain(refused) {
        document.replace(setting, &value);
    }
    // These had no line, or an included file or a module's arguments have the last word.
    for (setting, value) in differences(&document.text()) {
        document.append(setting, &value);
    }

    document.update_users(config, files, path)?;

    let new = document.text();
    if let Some((setting, _)) = differences(&new).first() {
        return Err(format!("the new file would not restore {}", setting.name));
    }
    let load = |text: &[u8]| {
        let mut loader = Loader::new(files);
        loader.text(path, Ok(text.into()), Place::Flag).and_then(|()| loader.finish())
    };
    // A change of `dir` can take a relative `include` away from its file.
    if load(&old).is_ok() {
        load(&new).map_err(|error| format!("the new file would not start the server: {error}"))?;
    }
    Ok(new)
}

struct Document {
    bom: &'static [u8],
    /// That of the first line.
    ending: &'static str,
    lines: Vec<Line>,
}

struct Line {
    /// With its ending.
    text: Vec<u8>,
    words: Vec<String>,
    setting: Option<&'static Setting>,
}

impl Line {
    fn new(text: Vec<u8>) -> Self {
        let words = syntax::words(&text).unwrap_or_default();
        let setting = words.first().and_then(|name| Setting::find(name.as_bytes()));
        Self { text, words, setting }
    }

    fn declaring(user: &User, ending: &str) -> Self {
        let words = Vec::from_iter(user.words().iter().map(|word| syntax::quote_binary(word)));
        Self::new((words.join(" ") + ending).into())
    }

    fn sets(&self, setting: &Setting) -> bool {
        self.setting.is_some_and(|own| own.name == setting.name)
    }
}

impl Document {
    fn parse(text: &[u8]) -> Self {
        let (bom, text) =
            text.strip_prefix(syntax::BOM).map_or((&b""[..], text), |rest| (syntax::BOM, rest));
        let is_crlf = syntax::lines(text).next().is_some_and(|line| line.ends_with(b"\r\n"));
        let lines = syntax::lines(text).map(|line| Line::new(line.into())).collect();
        Self { bom, ending: if is_crlf { "\r\n" } else { "\n" }, lines }
    }

    fn text(&self) -> Vec<u8> {
        self.bom.iter().chain(self.lines.iter().flat_map(|line| &line.text)).copied().collect()
    }

    /// The settings that have a line with a value which they do not take.
    fn refused(&self) -> Vec<&'static Setting> {
        let is_refused = |line: &Line| {
            let mut draft = Draft::default();
            draft.apply(&line.words[0], &line.words[1..], Place::Flag).is_err()
                || draft.has_dormant_mistakes()
                || draft.finish().1.is_some()
        };
        let has_refused =
            |setting| self.lines.iter().any(|line| line.sets(setting) && is_refused(line));
        Setting::all().filter(|setting| has_refused(setting)).collect()
    }

    /// Puts one line in the place of a setting's lines, or none for a value that is empty by default.
    fn replace(&mut self, setting: &Setting, value: &str) {
        // Where the last one was, it still overrides the same includes.
        let following = self.lines.iter().rev().position(|line| line.sets(setting));
        self.lines.retain(|line| !line.sets(setting));
        let is_implied = value.is_empty() && (setting.get)(&Config::default()).is_empty();
        if let Some(following) = following.filter(|_| !is_implied) {
            self.lines.insert(self.lines.len() - following, self.line(setting, value));
        }
    }

    /// Moves a setting to the end, where nothing overrides it.
    fn append(&mut self, setting: &Setting, value: &str) {
        self.lines.retain(|line| !line.sets(setting));
        self.mark_end();
        // It would add to any rules in included files.
        let is_include =
            |line: &Line| line.words.first().is_some_and(|it| it.eq_ignore_ascii_case("include"));
        if setting.name == "save" && !value.is_empty() && self.lines.iter().any(is_include) {
            self.lines.push(self.line(setting, ""));
        }
        self.lines.push(self.line(setting, value));
    }

    /// Before a line is added.
    fn mark_end(&mut self) {
        if let Some(last) =
            self.lines.last_mut().filter(|it| !matches!(it.text[..], [.., b'\r' | b'\n']))
        {
            last.text.extend(self.ending.bytes());
        }
        if !self.lines.iter().any(|line| syntax::trim(&line.text) == MARK.as_bytes()) {
            self.lines.push(Line::new([MARK, self.ending].concat().into()));
        }
    }

    /// Gives each user one line, but none if it needs none, or if the ACL file has the users.
    fn update_users(
        &mut self,
        config: &Config,
        files: &dyn Files,
        path: &Path,
    ) -> Result<(), String> {
        let users = config.users.iter().filter(|_| config.acl_file.is_none());
        let mut unwritten = BTreeMap::from_iter(users.map(|it| (it.name.as_bytes(), &**it)));
        let (ending, mut scratch) = (self.ending, config.clone());
        self.lines.retain_mut(|line| {
            let Some(words) = users::declaration(&line.text) else { return true };
            let Some(user) = words.first().and_then(|name| unwritten.remove(&name[..])) else {
                return false;
            };
            let mut roll = Roll::default();
            let is_valid = roll.declare(&words, config.dialect(None)).is_ok();
            // Valkey would go by the line, and not by `requirepass`.
            let would_open = user.name == config.users.default_user().name
                && roll.users.default_user().takes_any_password
                && !user.takes_any_password;
            if would_open {
                unwritten.insert(user.name.as_bytes(), user);
                return false;
            }
            scratch.adopt(roll.users);
            if !(is_valid && has(&scratch, user)) {
                *line = Line::declaring(user, ending);
            }
            true
        });
        let read = Loader::skim(files, path, &self.text());
        unwritten.retain(|_, user| !has(&read, user));
        if !unwritten.is_empty() {
            self.mark_end();
            self.lines.extend(unwritten.values().map(|user| Line::declaring(user, ending)));
        }
        if config.acl_file.is_some() {
            return Ok(());
        }
        // No line can override another, so one in an included file has to be right already.
        let read = Loader::skim(files, path, &self.text());
        let mut all = read.users.iter().chain(config.users.iter());
        all.find(|user| !(has(&read, user) && has(config, user))).map_or(Ok(()), |user| {
            Err(format!("the user {} has changed, and its line is in an included file", user.name))
        })
    }

    fn line(&self, setting: &Setting, value: &str) -> Line {
        let values = match setting.takes {
            Takes::One(_) => syntax::quote(value).into(),
            Takes::List(_) => Vec::from_iter(value.split(' ').map(syntax::quote)).join(" "),
        };
        Line::new(format!("{} {values}{}", setting.name, self.ending).into())
    }
}

fn has(config: &Config, user: &User) -> bool {
    config.users.get(user.name.as_bytes()).is_some_and(|own| **own == *user)
}
