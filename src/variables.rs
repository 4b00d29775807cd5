//! Names the variables behind a failure, since no command line shows them.

use std::{env, path::Path};

use clap::{
    ArgMatches,
    error::{ContextKind, ContextValue},
    parser::ValueSource,
};

use crate::{exit::Exit, output::note};

const PASSWORD: &str = "TENPRINT_PASSWORD";

/// Ends the process as `error` asks. If a value that it refuses came from a variable, says which.
pub fn exit_for(error: clap::Error, profile: Option<&Path>) -> ! {
    error.print().ok();
    if let Some(profile) = profile.filter(|_| error.use_stderr()) {
        note!("the arguments include those of the profile {profile:?}");
    }
    if let (Some(ContextValue::String(flag)), Some(ContextValue::String(value))) = (
        error.get(ContextKind::InvalidArg),
        error.get(ContextKind::InvalidValue),
    ) {
        let name = variable_of(flag.split([' ', '[', '=']).next().unwrap_or(flag));
        if env::var(&name).is_ok_and(|set| set == *value) {
            tell("that value", &name);
        }
    }
    std::process::exit(error.exit_code())
}

/// Says where the setting that most likely led to `exit` came from, if that was a variable.
pub fn explain(exit: Exit, matches: &ArgMatches) {
    // Of two repositories, the error itself names the one that it concerns.
    let has_source =
        |(_, command): (_, &ArgMatches)| command.try_contains_id("from_repo").unwrap_or(false);
    let (what, flags) = match exit {
        Exit::NoRepository | Exit::WrongPassword
            if matches.subcommand().is_some_and(has_source) =>
        {
            return;
        }
        Exit::NoRepository => ("the location", &["repo"][..]),
        Exit::Unreachable => ("the list of nodes", &["cluster"][..]),
        Exit::WrongPassword => ("the password", &["password_file", "password_command"][..]),
        _ => return,
    };
    match flags
        .iter()
        .find_map(|flag| Some((flag, matches.value_source(flag)?)))
    {
        Some((flag, ValueSource::EnvVariable)) => tell(what, &variable_of(flag)),
        None if exit == Exit::WrongPassword
            && env::var(PASSWORD).is_ok_and(|set| !set.is_empty()) =>
        {
            tell(what, PASSWORD)
        }
        _ => {}
    }
}

fn variable_of(flag: &str) -> String {
    format!(
        "TENPRINT_{}",
        flag.trim_start_matches('-')
            .replace('-', "_")
            .to_uppercase()
    )
}

/// Never shows the value, which may be a secret.
fn tell(what: &str, name: &str) {
    let is_padded = env::var(name).is_ok_and(|value| value.trim() != value);
    let remark = if is_padded {
        ", which begins or ends with a space or a line end"
    } else {
        ""
    };
    note!("{what} came from the variable {name}{remark}");
}
