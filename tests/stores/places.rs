//! Real places for a local repository: with other users, other programs' files, and odd file systems.

use std::{
    ffi::OsStr,
    fs,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, PermissionsExt, chown},
    },
    path::{Path, PathBuf},
    process::Command,
};

use tenprint_testkit::{Run, Sandbox, can, data, tree};

use crate::site::{Kind, SIZE, Site, binary};

const GROUP: u32 = 5000;

/// A folder that every user can enter, with a repository at `repo` and its index inside.
struct Place(Sandbox);

impl Place {
    fn new() -> Self {
        let sandbox = Sandbox::new(binary());
        set_mode(&sandbox.path(""), 0o1777);
        data::tree(&sandbox.path("tree"), 1, 5, SIZE);
        Self(sandbox)
    }

    /// One whose commands can be run as other users, unless this process may not do that.
    fn for_users() -> Option<Self> {
        if !can(
            "run commands as other users",
            rustix::process::geteuid().is_root(),
        ) {
            return None;
        }
        let place = Self::new();
        // The build folder may be closed to them.
        fs::copy(binary(), place.0.path("program")).unwrap();
        for path in place.all("tree") {
            set_mode(&path, 0o755);
        }
        Some(place)
    }

    /// A command line behind `wrapper`, with the usual umask unless the wrapper sets another.
    fn under(&self, wrapper: &str, program: &Path, line: &str) -> Run {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("umask 022; {wrapper} \"$@\""), "sh"]);
        command.arg(program).args(line.split_whitespace());
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap());
        command
            .env("HOME", self.0.path("home"))
            .env("TENPRINT_REPO", "repo");
        Run::new(command).current_dir(self.0.path(""))
    }

    fn run(&self, line: &str) -> Run {
        self.under("exec", &binary(), line)
    }

    fn as_user(&self, user: u32, line: &str) -> Run {
        let wrapper =
            format!("umask 077; exec setpriv --reuid {user} --regid {user} --groups {GROUP}");
        let run = self.under(&wrapper, &self.0.path("program"), line);
        run.env("HOME", self.0.path(format!("home-{user}")))
    }

    /// A folder and all that is below it.
    fn all(&self, folder: &str) -> Vec<PathBuf> {
        let (mut found, mut next) = (vec![self.0.path(folder)], 0);
        while let Some(path) = found.get(next) {
            let entries = fs::read_dir(path).into_iter().flatten();
            found.extend(entries.map(|entry| entry.unwrap().path()));
            next += 1;
        }
        found
    }

    fn assert_restores(&self) {
        self.run("restore latest --target out").ok();
        tree::assert_same(self.0.path("tree"), self.0.path("out/tree"));
    }
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_new_repository_is_private_and_one_that_was_opened_up_stays_so() {
    let place = Place::new();
    fs::create_dir(place.0.path("repo")).unwrap();
    place.run("init --no-encryption").ok();
    place.run("backup tree").ok();
    let others = |path: &PathBuf| path.metadata().unwrap().mode() & 0o077;
    assert!(place.all("repo")[1..].iter().all(|path| others(path) == 0));

    set_mode(&place.0.path("repo/config"), 0o640);
    place.run("forget latest").ok();
    assert_eq!(
        Vec::from_iter(place.all("repo/tombstones").iter().map(others)),
        [0o050, 0o040]
    );
}

#[test]
fn a_group_shares_a_setgid_folder_even_after_a_killed_command() {
    let Some(place) = Place::for_users() else {
        return;
    };
    let repository = place.0.path("repo");
    fs::create_dir(&repository).unwrap();
    chown(&repository, None, Some(GROUP)).unwrap();
    set_mode(&repository, 0o2770);
    place.as_user(4001, "init --no-encryption").ok();
    let failpoints = place.0.failpoints();
    set_mode(failpoints.folder(), 0o777);
    failpoints.set("commit-before-pending");
    let killed = place
        .as_user(4002, "backup tree")
        .failpoints(&failpoints)
        .spawn();
    failpoints.wait_until_reached("commit-before-pending");
    killed.kill();
    let lines = [
        "backup tree",
        "backup tree",
        "forget --keep-last 1",
        "prune",
        "check --read-data",
    ];
    for (line, user) in lines.into_iter().zip([4001, 4002].into_iter().cycle()) {
        place.as_user(user, line).ok();
    }
    assert!(
        place
            .all("repo")
            .iter()
            .all(|path| path.metadata().unwrap().mode() & 0o007 == 0)
    );
}

#[test]
fn root_leaves_a_user_s_repository_to_that_user() {
    let Some(place) = Place::for_users() else {
        return;
    };
    place.as_user(4001, "init --no-encryption").ok();
    for line in ["backup tree", "backup tree", "forget --keep-last 1 --prune"] {
        place.run(line).ok();
    }
    assert!(
        place
            .all("repo")
            .iter()
            .all(|path| path.metadata().unwrap().uid() == 4001)
    );
    place.as_user(4001, "backup tree").ok();

    let outside = place.0.path("outside");
    fs::rename(place.0.path("repo/snapshots"), &outside).unwrap();
    std::os::unix::fs::symlink(&outside, place.0.path("repo/snapshots")).unwrap();
    let id = place.run("backup tree").json()["snapshot_id"].clone();
    let record = outside.join(id.as_str().unwrap());
    assert_eq!(
        record.metadata().unwrap().uid(),
        0,
        "root gave away a file outside the repository"
    );
}

#[test]
fn what_changes_no_data_works_where_nothing_can_be_written() {
    let Some(place) = Place::for_users() else {
        return;
    };
    place.run("init --no-encryption").ok();
    place.run("backup tree").ok();
    let all = place.all("repo");
    all.iter().for_each(|path| set_mode(path, 0o555));
    for line in [
        "check --read-data",
        "snapshots",
        "stats",
        "ls latest",
        "restore latest --target out",
        "backup --dry-run tree",
        "forget --dry-run --keep-last 1",
        "prune --dry-run",
    ] {
        place.as_user(4001, line).ok();
    }
    assert!(
        place
            .as_user(4001, "backup tree")
            .fails(1)
            .contains("denied")
    );
    assert_eq!(place.all("repo"), all);
}

#[test]
fn a_file_system_needs_neither_hard_links_nor_exclusive_renames() {
    let no_links = "-e inject=link,linkat:error=EPERM";
    let no_renames = "-e inject=renameat2:error=EINVAL";
    for lacks in [no_links, no_renames, &format!("{no_links} {no_renames}")] {
        let place = Place::new();
        let wrapper = format!(
            "exec strace -f --seccomp-bpf -o /dev/null -e trace=link,linkat,renameat2 {lacks}"
        );
        if !can(
            "run strace",
            place.under(&wrapper, "true".as_ref(), "").output().code == 0,
        ) {
            return;
        }
        for line in [
            "init --no-encryption",
            "backup tree",
            "backup tree",
            "forget --keep-last 1 --prune",
        ] {
            place.under(&wrapper, &binary(), line).ok();
        }
        assert!(
            !place
                .all("repo")
                .iter()
                .any(|path| path.to_string_lossy().contains('#'))
        );
        place.assert_restores();
    }
}

#[test]
fn other_programs_files_are_ignored_and_left_alone() {
    let place = Place::new();
    place.run("init --no-encryption").ok();
    for line in ["backup tree", "backup tree", "forget --keep-last 1"] {
        place.run(line).ok();
    }
    let mut junk = Vec::new();
    for folder in place.all("repo").into_iter().filter(|path| path.is_dir()) {
        for name in [
            &b"Thumbs.db"[..],
            b"\xff\xfe",
            b"line\nbreak",
            b"~$a%",
            b"@eaDir/1",
        ] {
            let path = folder.join(OsStr::from_bytes(name));
            junk.push(place.0.write(path, "not ours"));
        }
    }
    for line in [
        "backup tree",
        "forget --keep-last 1 --prune",
        "rebuild-index",
        "check --read-data",
    ] {
        place.run(line).ok();
    }
    place.assert_restores();
    junk.retain(|path| !path.starts_with(place.0.path("repo/index")));
    assert!(junk.iter().all(|path| path.exists()));
}

#[test]
fn so_are_keys_in_a_bucket_that_are_no_paths() {
    let site = Site::new(Kind::Bucket);
    site.back_up("a", b"content");
    for folder in ["snapshots", "containers", "generations", "dooms/below"] {
        site.sandbox
            .write(format!("repo/{folder}/a&#9;b"), "not ours");
    }
    site.back_up("a", b"more");
    site.run("prune").ok();
    site.assert_sound();
}

#[test]
fn the_parts_of_a_check_find_a_flipped_bit_exactly_once() {
    let site = Site::new(Kind::Folder);
    for seed in 0..6 {
        site.back_up("a", &data::bytes(seed, SIZE / 4));
    }
    let container = site.path(&site.stored("containers")[3]);
    let mut bytes = fs::read(&container).unwrap();
    bytes[0] ^= 1;
    fs::write(container, bytes).unwrap();
    let check = |part: &str| {
        site.run("check --json --read-data-subset")
            .arg(part)
            .output()
    };
    let parts = ["1/3", "2/3", "3/3"].map(check);
    assert_eq!(parts.iter().map(|part| part.code).sum::<i32>(), 1);
    let read = parts
        .iter()
        .map(|part| part.json()["containers_read"].as_u64().unwrap());
    assert_eq!(read.sum::<u64>(), 6);
    assert_eq!((check("100%").code, check("4/3").code), (1, 2));
}
