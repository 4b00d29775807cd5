//! Where passwords come from: a file, a command, the environment, or the terminal.

use std::{
    env,
    fs::File,
    io::{self, IsTerminal, Read},
    path::Path,
    process::{Command, Stdio},
};

use anyhow::{Context as _, anyhow, bail};
use tenprint_repository::{Password, text::Lines};

use crate::{exit::Exit, flags::Flags};

const LINE_BYTES: usize = 4096;

/// A file of blank lines is read no further than this.
const SOURCE_BYTES: u64 = 1 << 20;

/// Which of a command's repositories a password is for.
pub struct Role {
    variable: &'static str,
    question: &'static str,
    how_to_give: &'static str,
}

const OWN: Role = Role {
    variable: "TENPRINT_PASSWORD",
    question: "Password of the repository: ",
    how_to_give: "set TENPRINT_PASSWORD, or give --password-file or --password-command",
};

/// That of `--from-repo`.
pub const SOURCE: Role = Role {
    variable: "TENPRINT_FROM_PASSWORD",
    question: "Password of the source: ",
    how_to_give: "set TENPRINT_FROM_PASSWORD, or give --from-password-file or --from-password-command",
};

/// The ways in which one repository's password may have been given.
pub struct Sources<'a> {
    pub file: Option<&'a Path>,
    pub command: Option<&'a str>,
    pub role: Role,
}

impl<'a> Sources<'a> {
    /// For the repository of `--repo`.
    pub fn of(flags: &'a Flags) -> Self {
        Self {
            file: flags.password_file.as_deref(),
            command: flags.password_command.as_deref(),
            role: OWN,
        }
    }

    /// Whether a password was given in any way.
    pub fn is_given(&self) -> bool {
        self.is_named() || env::var_os(self.role.variable).is_some_and(|value| !value.is_empty())
    }

    /// Whether a file or a command was given for it.
    pub fn is_named(&self) -> bool {
        self.file.is_some() || self.command.is_some()
    }

    /// The password of an existing repository.
    pub fn existing(&self) -> anyhow::Result<Password> {
        let ask = || prompt(self.role.question, self.role.how_to_give);
        self.given()?.map_or_else(ask, Ok)
    }

    /// The password of a new repository.
    pub fn first(&self) -> anyhow::Result<Password> {
        self.given()?
            .map_or_else(|| prompt_twice(self.role.how_to_give), Ok)
    }

    fn given(&self) -> anyhow::Result<Option<Password>> {
        let variable = self.role.variable;
        let password = match (self.file, self.command, env::var(variable)) {
            (Some(_), Some(_), _) => {
                let both =
                    anyhow!("both a password file and a password command were given; choose one");
                return Err(Exit::Usage.because(both));
            }
            (Some(file), ..) => from_file(file)?,
            (_, Some(command), _) => from_command(command)?,
            (.., Ok(text)) if !text.is_empty() => Password::new(text)?,
            (.., Err(env::VarError::NotUnicode(_))) => bail!("{variable} is not UTF-8"),
            _ => return Ok(None),
        };
        Ok(Some(password))
    }
}

/// The password of a new key.
pub fn another(file: Option<&Path>) -> anyhow::Result<Password> {
    file.map_or_else(|| prompt_twice("give --new-password-file"), from_file)
}

fn from_file(path: &Path) -> anyhow::Result<Password> {
    let read = File::open(path)
        .map_err(anyhow::Error::from)
        .and_then(only_line);
    read.with_context(|| format!("cannot use the password file {}", path.display()))
}

fn from_command(command: &str) -> anyhow::Result<Password> {
    // Stdin may be the stream to back up, so the command must not eat it.
    let input = if io::stdin().is_terminal() {
        Stdio::inherit()
    } else {
        Stdio::null()
    };
    let mut shell = Command::new("sh");
    shell
        .args(["-c", command])
        .stdin(input)
        .stdout(Stdio::piped());
    let mut child = shell.spawn().context("cannot start the password command")?;
    let password = only_line(
        child
            .stdout
            .take()
            .context("the password command has no output")?,
    );
    let status = child.wait()?;
    // Refusing its output closes the pipe, which is no fault of the command's.
    let was_cut_off = password.is_err()
        && status
            .code()
            .is_none_or(|code| code == Exit::ClosedPipe as i32);
    if !status.success() && !was_cut_off {
        bail!("the password command failed ({status})");
    }
    password.context("cannot use the password command's output")
}

/// As in restic, space around the password is not part of it.
fn only_line(source: impl Read) -> anyhow::Result<Password> {
    let mut lines = Lines::new(source.take(SOURCE_BYTES), LINE_BYTES);
    let mut password = None;
    while let Some(line) = lines.next_line()? {
        let (number, text) = (line.number, str::from_utf8(line.bytes));
        let text =
            text.map_err(|_| anyhow!("line {number} is not UTF-8; save it as UTF-8 text"))?;
        if !text.trim().is_empty() && password.replace(Password::new(text.trim())?).is_some() {
            bail!("line {number} is a second line of text; it must hold only the password");
        }
    }
    password.context("it is empty")
}

fn prompt(question: &str, otherwise: &str) -> anyhow::Result<Password> {
    // Under cron, or in a script whose output is captured, nobody would answer.
    if !io::stdin().is_terminal() && !io::stderr().is_terminal() {
        return Err(Exit::Usage.because(anyhow!("a password is needed; {otherwise}")));
    }
    let text = rpassword::prompt_password(question);
    Ok(Password::new(text.with_context(|| {
        format!("cannot ask for a password; {otherwise}")
    })?)?)
}

fn prompt_twice(otherwise: &str) -> anyhow::Result<Password> {
    let password = prompt("New password: ", otherwise)?;
    if prompt("The same again: ", otherwise)? != password {
        bail!("the two passwords differ; nothing was changed");
    }
    Ok(password)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_the_same_however_it_was_saved() {
        let utf16: Vec<_> = "\u{feff}#pä ss\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let saved = [
            "#pä ss",
            "#pä ss\n",
            "\u{feff}#pä ss\r\n\r\n",
            "\n #pä ss \n",
        ]
        .map(str::as_bytes);
        for bytes in saved.into_iter().chain([&utf16[..]]) {
            assert_eq!(only_line(bytes).unwrap(), Password::new("#pä ss").unwrap());
        }
    }

    #[test]
    fn what_is_ambiguous_is_refused_by_line() {
        for (bytes, fault) in [
            (&b"one\n\ntwo"[..], "line 3"),
            (b"p\xe4ss", "line 1"),
            (b" \n", "empty"),
        ] {
            assert!(only_line(bytes).unwrap_err().to_string().contains(fault));
        }
    }
}
