//! The commands of the README and the first-use pages, as they stand there.
//!
//! A `sh` block has one command a line. A `console` block has commands after `$ `, each
//! followed by what it prints. Folders move into the sandbox, and ports to free addresses.

use std::{env, fs, path::Path};

use tenprint_testkit::{Run, Running, Sandbox, Signal, free_address, wait_until};

use crate::{BINARY, markdown::Page, read, root, sandbox};

struct Step<'a> {
    command: &'a str,
    /// What the page says that it prints.
    shown: Option<Vec<&'a str>>,
}

/// Every command of a page but those that build the program.
fn steps(text: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    for block in Page::parse(text).blocks {
        for line in block.lines {
            match (block.language, line.strip_prefix("$ ")) {
                ("sh", _) => steps.push(Step {
                    command: line,
                    shown: None,
                }),
                ("console", Some(command)) => steps.push(Step {
                    command,
                    shown: Some(Vec::new()),
                }),
                ("console", None) => {
                    let shown = steps.last_mut().and_then(|step| step.shown.as_mut());
                    shown.expect("output follows a command").push(line);
                }
                _ => {}
            }
        }
    }
    steps.retain(|step| !step.command.starts_with("make "));
    steps
}

/// What is the same in every run: the words, without ids, times, sizes, counts and plurals.
fn stable_words(line: &str) -> Vec<&str> {
    let varies = |word: &str| {
        let is_id = word.len() >= 8 && word.chars().all(|c| c.is_ascii_hexdigit());
        let is_unit = ["B", "KiB", "MiB", "GiB"].contains(&word);
        is_id || is_unit || word.contains(|c: char| c.is_ascii_digit())
    };
    line.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty() && !varies(word))
        .map(|word| word.trim_end_matches('s'))
        .collect()
}

/// Somebody who types a page's commands into one shell.
struct Reader {
    sandbox: Sandbox,
    node_address: String,
    /// The `export` commands so far, which each later command repeats.
    exports: String,
    cluster: Option<Running>,
}

impl Reader {
    fn new() -> Self {
        let sandbox = sandbox();
        for folder in ["srv", "tmp"] {
            fs::create_dir(sandbox.path(folder)).unwrap();
        }
        Self {
            sandbox,
            node_address: free_address(),
            exports: String::new(),
            cluster: None,
        }
    }

    fn follow(&mut self, page: &str) {
        for Step { command, shown } in steps(&read(page)) {
            let printed = self.run(command);
            let Some(shown) = shown else { continue };
            let printed = Vec::from_iter(printed.lines());
            let agrees = match command.contains("tenprint index") {
                true => printed == shown,
                false => (printed.iter().map(|line| stable_words(line)))
                    .eq(shown.iter().map(|line| stable_words(line))),
            };
            assert!(
                agrees,
                "`{command}` printed {printed:#?}, but {page} shows {shown:#?}"
            );
        }
    }

    /// Runs a command, which must succeed, and returns all that it printed.
    fn run(&mut self, command: &str) -> String {
        let home = self.sandbox.path("").display().to_string();
        let command = command
            .replace("/tmp/", &format!("{home}tmp/"))
            .replace("/srv/", &format!("{home}srv/"))
            .replace("127.0.0.1:7400", &self.node_address)
            .replace("127.0.0.1:7480", &free_address());
        if command.starts_with("export ") {
            self.exports += &format!("{command}\n");
        }
        let printed = match command.strip_suffix(" &") {
            Some(command) => self.start_cluster(command),
            // The shell is the parent of its commands, and the test is not.
            None => (self.shell(&format!("unset TENPRINT_DIE_WITH_PARENT\n{command}")))
                .ok()
                .stdout(),
        };
        printed.replace(&home, "/")
    }

    fn start_cluster(&mut self, command: &str) -> String {
        let command = format!("exec {command} --listen {}", self.node_address);
        let cluster = self.cluster.insert(self.shell(&command).spawn());
        wait_until("the cluster to be ready", || {
            assert!(cluster.is_running(), "{}", cluster.stdout());
            let printed = cluster.stdout();
            printed.contains("TENPRINT_CLUSTER=") && printed.ends_with('\n')
        });
        cluster.stdout()
    }

    fn shell(&self, command: &str) -> Run {
        let programs = Path::new(BINARY).parent().unwrap().display();
        let script = format!("exec 2>&1\n{}{command}", self.exports);
        (self.sandbox.with_binary("/bin/bash"))
            .run(["-e", "-o", "pipefail", "-c", &script])
            .env("PATH", format!("{programs}:{}", env::var("PATH").unwrap()))
            .env("TENPRINT_HOST", "web")
            .env_remove("TENPRINT_LOG")
    }
}

#[test]
fn the_readme_backs_up_and_restores() {
    let mut reader = Reader::new();
    let copy = reader.shell(r#"cp -r "$DOCS" docs"#);
    copy.env("DOCS", root().join("docs")).ok();
    reader.follow("README.md");
    reader.run("diff -r docs /tmp/out/docs");
}

#[test]
fn getting_started_leads_to_a_repository_on_a_cluster() {
    let mut reader = Reader::new();
    reader.follow("docs/getting-started.md");
    assert!(reader.run("tenprint index spaces").contains("repository/"));
    let mut cluster = reader.cluster.take().expect("the page starts a cluster");
    cluster.signal(Signal::TERM);
    cluster.wait().expect(0);
}

#[test]
fn the_index_page_inserts_and_queries() {
    let mut reader = Reader::new();
    reader.follow("docs/index.md");
    assert_eq!(reader.run("tenprint index dump").lines().count(), 1);
}
