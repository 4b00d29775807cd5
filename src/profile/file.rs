//! Finding and reading a profile's file.

use std::{
    ffi::OsStr,
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, anyhow, bail};
use clap::{Arg, ArgAction, Command, error::ErrorKind};
use tenprint_protocol::printable;
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

const MOST_BYTES: usize = 1 << 20;
const SYSTEM_FOLDER: &str = "/etc/tenprint";

/// What a profile sets.
#[derive(Debug, Default)]
pub struct Profile {
    pub settings: Vec<Setting>,
    pub hooks: Hooks,
}

/// One key, as the arguments that it stands for.
#[derive(Debug)]
pub struct Setting {
    /// `None` for a global flag.
    pub command: Option<String>,
    pub flag: Arg,
    pub arguments: Vec<String>,
}

/// Commands around a backup. Each is a program and its arguments.
#[derive(Debug, Clone, Default)]
pub struct Hooks {
    pub before: Vec<Vec<String>>,
    pub after: Vec<Vec<String>>,
}

/// A mistake, and the offset in the file at which it begins.
type Mistake = (usize, String);

/// The file that `name` stands for: a path, or else a name in the user's or the system's folder.
pub fn find(name: &OsStr) -> anyhow::Result<PathBuf> {
    let path = Path::new(name);
    if name.as_encoded_bytes().contains(&b'/') || path.extension().is_some_and(|it| it == "toml") {
        return Ok(path.into());
    }
    let folders = crate::folders::of_user("XDG_CONFIG_HOME", ".config").into_iter();
    let folders = folders.chain([SYSTEM_FOLDER.into()]);
    let places = Vec::from_iter(folders.map(|it| it.join(path).with_added_extension("toml")));
    match places.iter().find(|place| place.symlink_metadata().is_ok()) {
        Some(found) => Ok(found.clone()),
        None => {
            bail!("there is no profile {name:?}; write it as one of {places:?}, or give its path")
        }
    }
}

impl Profile {
    /// Checks every key against `definition`, whichever command is to be run.
    pub fn read(path: &Path, definition: &Command) -> anyhow::Result<Self> {
        let read = || {
            let text = tenprint_repository::text::read_to_string(File::open(path)?, MOST_BYTES)?;
            Self::parse(&text, definition)
        };
        read().with_context(|| format!("cannot use the profile {path:?}"))
    }

    pub(super) fn parse(text: &str, definition: &Command) -> anyhow::Result<Self> {
        let mut profile = Self::default();
        let table = DeTable::parse(text).map_err(|error| {
            (
                error.span().map_or(0, |span| span.start),
                error.message().to_owned(),
            )
        });
        let taken = table.and_then(|table| profile.take_top(table.get_ref(), definition));
        taken.map(|()| profile).map_err(|(offset, cause)| {
            let line = 1 + text
                .bytes()
                .take(offset)
                .filter(|&byte| byte == b'\n')
                .count();
            anyhow!("line {line}: {}", printable(&cause))
        })
    }

    fn take_top(&mut self, table: &DeTable<'_>, definition: &Command) -> Result<(), Mistake> {
        for (key, value) in in_order(table) {
            let name = key.get_ref();
            let command = definition
                .find_subcommand(&**name)
                .filter(|it| !it.has_subcommands());
            match (value.get_ref(), command) {
                (DeValue::Table(hooks), _) if name == "hooks" => self.take_hooks(hooks)?,
                (DeValue::Table(flags), Some(command)) => {
                    for (key, value) in in_order(flags) {
                        self.take(key, value, command, definition)?;
                    }
                }
                (DeValue::Table(_), None) => {
                    let cause = format!(
                        "unknown key `{name}`; a table is `hooks`, or a command such as `backup`"
                    );
                    return Err((key.span().start, cause));
                }
                _ => self.take(key, value, definition, definition)?,
            }
        }
        Ok(())
    }

    fn take_hooks(&mut self, table: &DeTable<'_>) -> Result<(), Mistake> {
        for (key, value) in in_order(table) {
            let hooks = match &**key.get_ref() {
                "before" => &mut self.hooks.before,
                "after" => &mut self.hooks.after,
                other => {
                    let cause =
                        format!("unknown key `{other}`; the hooks are `before` and `after`");
                    return Err((key.span().start, cause));
                }
            };
            let words = |value: &DeValue<'_>| {
                let words = value
                    .as_array()?
                    .iter()
                    .map(|it| Some(it.get_ref().as_str()?.to_owned()));
                words
                    .collect::<Option<Vec<_>>>()
                    .filter(|words| !words.is_empty())
            };
            let several = || {
                value
                    .get_ref()
                    .as_array()?
                    .iter()
                    .map(|it| words(it.get_ref()))
                    .collect()
            };
            *hooks = words(value.get_ref()).map(|one| vec![one]).or_else(several).ok_or_else(|| {
                let cause = "a hook is a list of a program and its arguments, or a list of such lists; \
                             for a shell, write [\"sh\", \"-c\", \"...\"]";
                (value.span().start, cause.into())
            })?;
        }
        Ok(())
    }

    /// Takes a key of the table of `command`, which may also set a global flag for that command alone.
    fn take(
        &mut self,
        key: &Key<'_>,
        value: &Spanned<DeValue<'_>>,
        command: &Command,
        definition: &Command,
    ) -> Result<(), Mistake> {
        let name = key.get_ref();
        let is_named = |flag: &&Arg| flag.get_long().unwrap_or(flag.get_id().as_str()) == name;
        let mut flags = command.get_arguments().chain(definition.get_arguments());
        let flag = flags
            .find(is_named)
            .filter(|_| name != "profile")
            .ok_or_else(|| {
                let help =
                    format!("`tenprint {} --help`", command.get_name()).replace(" tenprint", "");
                (
                    key.span().start,
                    format!("unknown key `{name}`; the keys here are the flags in {help}"),
                )
            })?;
        let arguments = arguments(flag, value.get_ref());
        self.settings.push(Setting {
            command: (!std::ptr::eq(command, definition)).then(|| command.get_name().into()),
            flag: flag.clone(),
            arguments: arguments
                .map_err(|cause| (value.span().start, format!("`{name}`: {cause}")))?,
        });
        Ok(())
    }
}

type Key<'a> = Spanned<std::borrow::Cow<'a, str>>;

/// So that the first mistake in the file is the one that is told.
fn in_order<'a, 'b>(table: &'a DeTable<'b>) -> Vec<(&'a Key<'b>, &'a Spanned<DeValue<'b>>)> {
    let mut pairs = Vec::from_iter(table);
    pairs.sort_by_key(|(key, _)| key.span().start);
    pairs
}

fn arguments(flag: &Arg, value: &DeValue<'_>) -> Result<Vec<String>, String> {
    let long = flag.get_long().map(|long| format!("--{long}"));
    let times = match (flag.get_action(), value) {
        (ArgAction::SetTrue | ArgAction::Count, DeValue::Boolean(is_set)) => u8::from(*is_set),
        (ArgAction::Count, DeValue::Integer(count)) => count
            .as_str()
            .parse()
            .map_err(|_| "expected a small number")?,
        (ArgAction::SetTrue | ArgAction::Count, _) => return Err("expected true or false".into()),
        (ArgAction::Append, DeValue::Array(values)) => {
            return values
                .iter()
                .map(|it| argument(flag, it.get_ref()))
                .collect();
        }
        _ => return argument(flag, value).map(|one| vec![one]),
    };
    Ok(vec![long.unwrap_or_default(); times.into()])
}

fn argument(flag: &Arg, value: &DeValue<'_>) -> Result<String, String> {
    let text = match value {
        DeValue::String(text) if text.contains('\0') => return Err("it has a zero byte".into()),
        DeValue::String(text) => text.to_string(),
        DeValue::Integer(number) => {
            let parsed = i64::from_str_radix(number.as_str(), number.radix());
            parsed.map_err(|cause| cause.to_string())?.to_string()
        }
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(is_set) => is_set.to_string(),
        DeValue::Datetime(time) => time.to_string(),
        DeValue::Array(nodes) if flag.get_id() == "cluster" => {
            let nodes = nodes.iter().map(|node| node.get_ref().as_str());
            nodes
                .collect::<Option<Vec<_>>>()
                .ok_or("expected strings")?
                .join(",")
        }
        DeValue::Array(_) | DeValue::Table(_) => return Err("expected a single value".into()),
    };
    let alone = Arg::new("value").value_parser(flag.get_value_parser().clone());
    match Command::new("")
        .arg(alone)
        .try_get_matches_from(["", "--", &text])
    {
        Ok(_) => Ok(flag
            .get_long()
            .map_or(text.clone(), |long| format!("--{long}={text}"))),
        Err(error) => Err(match (error.kind(), std::error::Error::source(&error)) {
            (ErrorKind::ValueValidation, Some(cause)) => cause.to_string(),
            _ => format!("{text:?} is not one of its values"),
        }),
    }
}
