//! Where an SFTP server is, and the command that reaches it.

use std::fmt;

use tenprint_protocol::printable;

/// A folder on an SFTP server.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Address {
    user: Option<String>,
    host: String,
    port: Option<u16>,
    /// Absolute, or from the user's home. It has no slash at its end, unless it is the root.
    pub(super) path: String,
    /// What is run in place of `ssh`.
    command: Option<Vec<String>>,
}

impl Address {
    /// Reads what follows `sftp:`, in either of restic's forms. The error follows "the location".
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        const NO_PATH: &str = "has no path after its host";
        let (login, port, path) = match text.strip_prefix("//") {
            Some(url) => {
                let (authority, path) = url.split_once('/').ok_or(NO_PATH)?;
                let (login, port) = split_at_colon(authority).unwrap_or((authority, "22"));
                let port = port.parse().map_err(|_| "has no valid port")?;
                (login, (login != authority).then_some(port), path)
            }
            None => {
                let (login, path) = split_at_colon(text).ok_or(NO_PATH)?;
                (login, None, path)
            }
        };
        let (user, host) = login
            .rsplit_once('@')
            .map_or((None, login), |(user, host)| (Some(user), host));
        let host = (host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']')))
        .unwrap_or(host);
        // ssh would take a dash for an option, and may give either name to a shell in a ProxyCommand.
        let is_plain = |name: &str, others: &str| {
            let allowed =
                |it: char| it.is_alphanumeric() || "-._".contains(it) || others.contains(it);
            !name.is_empty() && !name.starts_with('-') && name.chars().all(allowed)
        };
        if !is_plain(host, ":%") {
            return Err("has no valid host name");
        }
        if user.is_some_and(|user| !is_plain(user, "@+")) {
            return Err("has no valid user name");
        }
        let path = match path.strip_prefix("~/").unwrap_or(path) {
            "" | "~" => return Err(NO_PATH),
            path if path.contains('\0') => return Err("has a zero byte"),
            path => &path[..path.trim_end_matches('/').len().max(1)],
        };
        Ok(Self {
            user: user.map(Into::into),
            host: host.into(),
            port,
            path: path.into(),
            command: None,
        })
    }

    /// `line` is split as a shell would split it, but no shell sees it. False if it cannot be.
    pub(crate) fn set_command(&mut self, line: &str) -> bool {
        self.command = shlex::split(line).filter(|words| !words.is_empty());
        self.command.is_some()
    }

    /// The program and its arguments. The path is not among them: it travels inside the protocol.
    pub(crate) fn command(&self) -> Vec<String> {
        if let Some(command) = &self.command {
            return command.clone();
        }
        // Whatever the user's configuration lends to a login, a backup's server gets none of it.
        let mut words =
            Vec::from(["ssh", "-T", "-a", "-x", "-oClearAllForwardings=yes"].map(String::from));
        words.extend(
            self.port
                .iter()
                .flat_map(|port| ["-p".into(), port.to_string()]),
        );
        words.extend(
            self.user
                .iter()
                .flat_map(|user| ["-l".into(), user.clone()]),
        );
        words.extend(["-s", "--", &self.host, "sftp"].map(String::from));
        words
    }
}

/// At the first colon that is not in the brackets of an IPv6 address.
fn split_at_colon(text: &str) -> Option<(&str, &str)> {
    let first = text.find(':')?;
    let from = if text[..first].contains('[') {
        text.find(']')?
    } else {
        0
    };
    let colon = from + text[from..].find(':')?;
    Some((&text[..colon], &text[colon + 1..]))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.as_ref().map(|user| format!("{user}@"));
        let (user, path) = (user.unwrap_or_default(), printable(&self.path));
        let host = match &self.host {
            host if host.contains(':') => format!("[{host}]"),
            host => host.clone(),
        };
        match self.port {
            Some(port) => write!(f, "sftp://{user}{host}:{port}/{path}"),
            None => write!(f, "sftp:{user}{host}:{path}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_of_restics_forms_are_read() {
        for (text, path, arguments) in [
            ("vault:/srv/a:b/", "/srv/a:b", "-s -- vault sftp"),
            (
                "me@ad.example@vault:~/-oops",
                "-oops",
                "-l me@ad.example -s -- vault sftp",
            ),
            ("me@[::1]:/", "/", "-l me -s -- ::1 sftp"),
            (
                "//me@[::1]:2222//srv",
                "/srv",
                "-p 2222 -l me -s -- ::1 sftp",
            ),
            ("//vault/backups", "backups", "-s -- vault sftp"),
        ] {
            let address = Address::parse(text).unwrap();
            assert_eq!(
                (&*address.path, &*address.command()[5..].join(" ")),
                (path, arguments)
            );
            assert_eq!(Address::parse(&address.to_string()[5..]).unwrap(), address);
        }
    }

    #[test]
    fn no_name_can_become_an_option_or_reach_a_shell() {
        for bad in [
            "-oProxyCommand=x:/p",
            "me@-v:/p",
            "-l@host:/p",
            "a b:/p",
            "$(x):/p",
            "`x`@host:/p",
            "[-v]:/p",
            "//-v/p",
            "//host:x/p",
            "@host:/p",
            ":/p",
            "host:",
            "host",
            "[::1:/p",
            "host:\0",
        ] {
            assert!(Address::parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_command_is_split_and_not_expanded() {
        let mut address = Address::parse("host:/p").unwrap();
        assert!(address.set_command("ssh -i 'a key' $HOME;"));
        assert_eq!(address.command(), ["ssh", "-i", "a key", "$HOME;"]);
        assert!(!address.set_command("ssh 'open") && !address.set_command(" "));
    }
}
