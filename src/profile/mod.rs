//! Profiles: TOML files whose keys are the names of flags.
//!
//! A profile's keys become arguments, wherever neither the command line nor a variable has had its
//! say. So every flag can be in a profile, and is checked as if it had been typed.

mod file;

use std::{env, ffi::OsString, path::PathBuf};

use clap::{Arg, ArgMatches, Command, parser::ValueSource};

pub use self::file::Hooks;
use self::file::{Profile, Setting};
use crate::exit::Exit;

/// Flags that say one thing in different ways, and the variable that says it without a flag.
const RIVALS: [(&[&str], &str); 2] = [
    (
        &["password_file", "password_command", "key_file"],
        "TENPRINT_PASSWORD",
    ),
    (
        &["from_password_file", "from_password_command"],
        "TENPRINT_FROM_PASSWORD",
    ),
];

/// A command line, with what its profile adds.
#[derive(Default)]
pub struct Completed {
    pub arguments: Vec<OsString>,
    pub hooks: Hooks,
    /// The profile's file, if there is one.
    pub file: Option<PathBuf>,
}

/// What is wrong with `arguments` themselves is left for the real parse to tell.
pub fn complete(definition: &Command, arguments: Vec<OsString>) -> anyhow::Result<Completed> {
    let is_flag = |argument: &OsString| argument.as_encoded_bytes().starts_with(b"--profile");
    let may_have = arguments.iter().any(is_flag) || env::var_os("TENPRINT_PROFILE").is_some();
    let parse = || {
        definition
            .clone()
            .ignore_errors(true)
            .try_get_matches_from(&arguments)
            .ok()
    };
    let given = may_have.then(parse).flatten();
    let name = given
        .as_ref()
        .and_then(|given| given.get_one::<OsString>("profile"));
    let (Some(given), Some(name)) = (&given, name.filter(|name| !name.is_empty())) else {
        return Ok(Completed {
            arguments,
            ..Completed::default()
        });
    };
    let read = file::find(name).and_then(|file| Ok((Profile::read(&file, definition)?, file)));
    let (profile, file) = read.map_err(|error| Exit::Usage.because(error))?;
    Ok(Completed {
        arguments: add(&profile.settings, definition, given, arguments),
        hooks: profile.hooks,
        file: Some(file),
    })
}

/// For fuzzing: whether `text` is a profile. No value in one may become a flag of its own.
pub fn check(text: &str, definition: &Command) -> bool {
    let Ok(profile) = Profile::parse(text, definition) else {
        return false;
    };
    for setting in &profile.settings {
        let long = setting.flag.get_long().map(|long| format!("--{long}"));
        for argument in &setting.arguments {
            let name = argument.split('=').next();
            assert!(long.is_none() || long.as_deref() == name, "{argument}");
            assert!(!argument.contains('\0'), "{argument:?}");
        }
    }
    let Hooks { before, after } = &profile.hooks;
    assert!(before.iter().chain(after).all(|words| !words.is_empty()));
    true
}

fn add(
    settings: &[Setting],
    definition: &Command,
    given: &ArgMatches,
    mut arguments: Vec<OsString>,
) -> Vec<OsString> {
    let mut definition = definition.clone();
    definition.build();
    let Some((name, given)) = given.subcommand() else {
        return arguments;
    };
    let command = definition.find_subcommand(name).unwrap_or(&definition);
    let is_given = |flag: &&Arg| {
        let source = given.value_source(flag.get_id().as_str());
        source.is_some_and(|source| source != ValueSource::DefaultValue)
    };
    let given = Vec::from_iter(command.get_arguments().filter(is_given));
    let own = Vec::from_iter(
        settings
            .iter()
            .filter(|it| it.command.as_deref() == Some(name)),
    );
    let is_shadowed = |global: &Setting| own.iter().any(|it| are_rivals(&it.flag, &global.flag));
    let globals = settings
        .iter()
        .filter(|it| it.command.is_none() && !is_shadowed(it));
    let (mut flags, mut positional) = (Vec::new(), Vec::new());
    for setting in globals.chain(own.iter().copied()) {
        if !is_overruled(command, &setting.flag, &given) {
            let list = if setting.flag.is_positional() {
                &mut positional
            } else {
                &mut flags
            };
            list.extend(setting.arguments.iter().map(OsString::from));
        }
    }
    let dashes = arguments.iter().position(|argument| argument == "--");
    let end = dashes.unwrap_or(arguments.len());
    arguments.splice(end..end, flags);
    if !positional.is_empty() {
        arguments.extend(dashes.is_none().then(|| "--".into()));
        arguments.extend(positional);
    }
    arguments
}

fn is_overruled(command: &Command, flag: &Arg, given: &[&Arg]) -> bool {
    let id = flag.get_id().as_str();
    let excludes = |one: &Arg, other: &Arg| {
        let built = command
            .get_arguments()
            .find(|it| it.get_id() == one.get_id());
        let conflicts = built.map(|built| command.get_arg_conflicts_with(built));
        conflicts
            .iter()
            .flatten()
            .any(|it| it.get_id() == other.get_id())
    };
    let overrules = |other: &&Arg| {
        are_rivals(flag, other) || excludes(flag, other) || excludes(other, flag)
            // Snapshots that are named are forgotten in place of those that the rules choose.
            || other.get_id() == "snapshots" && id.starts_with("keep_")
            // The paths of a profile must never be run as a command, nor those that are typed.
            || [(id, other.get_id().as_str()), (other.get_id().as_str(), id)].contains(&("paths", "stdin_from_command"))
    };
    let is_set = |variable| env::var_os(variable).is_some_and(|value| !value.is_empty());
    given.iter().any(overrules)
        || RIVALS
            .iter()
            .any(|(ids, variable)| ids.contains(&id) && is_set(variable))
}

fn are_rivals(one: &Arg, other: &Arg) -> bool {
    let ids = [one, other].map(|flag| flag.get_id().as_str());
    ids[0] == ids[1]
        || RIVALS
            .iter()
            .any(|(rivals, _)| ids.iter().all(|id| rivals.contains(id)))
}
