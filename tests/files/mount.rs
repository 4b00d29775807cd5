//! Snapshots as a file system.

use std::{fs, io::ErrorKind};

use tenprint_testkit::{Running, Signal, wait_until};

use crate::support::*;

/// Leaves no mount behind, even when a test fails.
struct Mounted<'a>(&'a Site, Option<Running>);

impl<'a> Mounted<'a> {
    fn start(site: &'a Site, flags: &[&str]) -> Option<Self> {
        let has_fuse = fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/fuse")
            .is_ok();
        if !can("open /dev/fuse", has_fuse) {
            return None;
        }
        fs::create_dir_all(site.path("mnt")).unwrap();
        let mut mount = site.tenprint("mount mnt").args(flags).spawn();
        wait_until("the mount", || {
            mount.stdout().contains("Serving") || !mount.is_running()
        });
        let is_forbidden = ["not permitted", "ermission denied"]
            .iter()
            .any(|refusal| mount.stderr().contains(refusal));
        if !can("mount", !is_forbidden) {
            return None;
        }
        assert!(mount.is_running(), "{}", mount.stderr());
        Some(Self(site, Some(mount)))
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.0.shell("fusermount3 -uzq mnt || true");
    }
}

#[test]
fn a_mount_shows_every_snapshot_as_it_was() {
    let site = Site::new();
    site.files("src/old");
    let first = site.backup("src --host one --tag a/b");
    site.shell("rm src/old; mkdir src/many; cd src/many; seq 2000 | xargs touch");
    menagerie(&site);
    site.backup("src --host two");
    let Some(mut mounted) = Mounted::start(&site, &[]) else {
        return;
    };

    site.assert_identical("src", "mnt/snapshots/latest/src");
    site.assert_identical("mnt/hosts/two/latest/src", "src");
    for folder in [
        &format!("ids/{:.8}", id(&first)),
        "hosts/one/latest",
        "tags/a_b/latest",
    ] {
        assert_eq!(site.read(format!("mnt/{folder}/src/old")), b"src/old");
    }
    assert_eq!(site.shell("ls mnt/snapshots | wc -l"), "3\n");
    let refusal = fs::write(site.path("mnt/snapshots/latest/src/plain"), "").unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);

    // It lets go even while a file is open.
    let _open = fs::File::open(site.path("mnt/snapshots/latest/src/large")).unwrap();
    let mut mount = mounted.1.take().unwrap();
    mount.signal(Signal::INT);
    mount.wait().expect(0);
    assert_eq!(site.shell("ls mnt"), "");
}

#[test]
fn damage_is_an_error_and_unmounting_ends_the_command() {
    let site = Site::new();
    site.files("src/file");
    site.backup("src");
    site.containers()
        .iter()
        .for_each(|container| fs::remove_file(container).unwrap());
    assert_contains(&site.tenprint("mount absent").fails(1), &["absent"]);
    let Some(mut mounted) = Mounted::start(&site, &[]) else {
        return;
    };
    assert!(fs::read(site.path("mnt/snapshots/latest/src/file")).is_err());
    site.shell("fusermount3 -u mnt");
    assert_contains(
        &mounted.1.take().unwrap().wait().expect(0).stderr,
        &["is missing"],
    );
}

#[test]
fn other_users_read_what_the_saved_rights_allow_and_only_if_let_in() {
    let site = Site::new();
    let as_user = |user: u32| format!("setpriv --reuid {user} --regid {user} --clear-groups");
    if !can(
        "act as other users",
        site.shell(&format!("{} true && echo yes || true", as_user(4242))) == "yes\n",
    ) {
        return;
    }
    site.files("src/open src/mine src/closed/inner src/listed private/file");
    site.shell("chmod 755 . src; chmod 644 src/open src/closed/inner private/file; chmod 700 src/mine src/closed private; chown 4243 src/mine");
    let has_acl = can(
        "set ACLs",
        set_attribute(&site.path("src/listed"), "system.posix_acl_access", &acl()),
    );
    site.backup("src --host one");
    site.tenprint("backup . --host two")
        .current_dir(site.path("private"))
        .ok();
    let readable = |user| {
        let names =
            "one/latest/src/open one/latest/src/mine one/latest/src/closed/inner two/latest/file";
        let listed = if has_acl { "one/latest/src/listed" } else { "" };
        site.shell(&format!(
            "for name in {names} {listed}; do {} cat mnt/hosts/$name || true; done",
            as_user(user)
        ))
    };
    let Some(private) = Mounted::start(&site, &[]) else {
        return;
    };
    assert_eq!(readable(4242), "");
    drop(private);

    let mut shared = Mounted::start(&site, &["--allow-other"]).unwrap();
    assert_eq!(readable(4243), "src/opensrc/mine");
    assert_eq!(
        readable(4242),
        if has_acl {
            "src/opensrc/listed"
        } else {
            "src/open"
        }
    );

    // Calls that the file system does not know draw no remarks from the FUSE library.
    site.shell("cd mnt/hosts/one/latest/src; lsattr open || true; sync open || true; cat open");
    site.shell("fusermount3 -u mnt");
    assert_eq!(shared.1.take().unwrap().wait().expect(0).stderr, "");
}

#[test]
fn one_file_system_does_not_touch_a_mount_whose_server_is_stopped_or_dead() {
    let site = Site::new();
    site.files("file");
    let Some(mut mounted) = Mounted::start(&site, &[]) else {
        return;
    };
    let mut server = mounted.1.take().unwrap();
    let backs_up = || {
        site.backup(". --one-file-system");
        assert_eq!(site.paths(), ["/file", "/mnt"]);
    };
    server.signal(Signal::STOP);
    backs_up();
    server.kill();
    backs_up();
}
