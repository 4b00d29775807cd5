//! Every file comes back as it was.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
};

use rustix::fs::{FileType, Mode, OFlags};
use tenprint_testkit::data;

use crate::support::*;

#[test]
fn everything_comes_back_identical() {
    let site = Site::with(&[]);
    menagerie(&site);
    rustix::fs::mknodat(
        rustix::fs::CWD,
        site.path("src/socket"),
        FileType::Socket,
        Mode::RWXU,
        0,
    )
    .unwrap();
    let first = site.backup("src");
    assert!(
        number(&first, "bytes_read") < 1_600_000,
        "a hole or a second name was read: {first}"
    );
    // The second snapshot takes all of it from the first.
    assert_eq!(number(&site.backup("src"), "bytes_read"), 0);

    // What the target would pass on must not stick.
    fs::create_dir(site.path("out")).unwrap();
    set_attribute(&site.path("out"), "system.posix_acl_default", &acl());
    for flags in ["--verify", "--quiet"] {
        let output = site.tenprint("restore latest --target out").arg(flags).ok();
        assert_eq!(output.stderr, "");
        site.assert_identical("src", "out/src");
    }
}

#[test]
fn holes_are_skipped_and_restored() {
    let site = Site::new();
    fs::create_dir(site.path("src")).unwrap();
    let (size, piece) = (1 << 40, data::bytes(2, 100_000));
    let offsets = [0, 1 << 20, (5 << 30) + 123];
    let file = File::create(site.path("src/image")).unwrap();
    if !can(
        "make a sparse file",
        file.set_len(size).is_ok() && file.metadata().unwrap().blocks() < 1000,
    ) {
        return;
    }
    offsets
        .iter()
        .for_each(|&offset| file.write_all_at(&piece, offset).unwrap());
    site.shell("truncate -s 1G src/all-hole");
    assert!(number(&site.backup("src"), "bytes_read") < 1 << 20);

    let restored = site.tenprint("restore latest --target out --verify").json();
    assert_eq!(number(&restored, "bytes"), size + (1 << 30));
    assert_eq!(
        site.shell("stat -c '%s %b' out/src/all-hole"),
        site.shell("stat -c '%s %b' src/all-hole")
    );
    let file = File::open(site.path("out/src/image")).unwrap();
    assert_eq!(file.metadata().unwrap().len(), size);
    assert!(file.metadata().unwrap().blocks() * 512 < 2 << 20);
    for offset in offsets {
        let mut found = vec![1; piece.len() + 10_000];
        file.read_exact_at(&mut found, offset).unwrap();
        assert!(found == [&piece[..], &[0; 10_000]].concat(), "at {offset}");
    }
}

#[test]
fn depth_is_limited_by_neither_path_length_nor_open_files() {
    let site = Site::new();
    fs::create_dir(site.path("src")).unwrap();
    let mut folder = File::open(site.path("src")).unwrap().into();
    for depth in 0..600 {
        // It sorts after the subfolder, so the walk has to come back for it.
        let file = rustix::fs::openat::<_, &std::os::fd::OwnedFd>(
            &folder,
            "z",
            OFlags::CREATE | OFlags::WRONLY,
            Mode::RWXU,
        )
        .unwrap();
        rustix::io::write(file, format!("{depth}\n").as_bytes()).unwrap();
        rustix::fs::mkdirat(&folder, "a-long-name", Mode::RWXU).unwrap();
        folder =
            rustix::fs::openat(&folder, "a-long-name", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    let limited = ["prlimit", "--nofile=256:256"];
    site.under(&limited, "backup src").ok();
    site.under(&limited, "restore latest --target out").ok();
    let survey = |root| {
        site.shell(&format!(
            "cd {root}; find . -printf '%d %f %m %T@\\n' -type f -printf '%d %s\\n' | sort"
        ))
    };
    assert_eq!(survey("out/src"), survey("src"));
    assert_eq!(
        site.shell("find out -depth -mindepth 601 -name z -execdir cat {} +"),
        "599\n"
    );
}

#[test]
fn the_extremes_of_time_come_back() {
    // Unlike disk file systems, tmpfs holds all 64 bits of the seconds.
    let Ok(memory) = tempfile::tempdir_in("/dev/shm") else {
        can("use /dev/shm", false);
        return;
    };
    let site = Site::new();
    let times = [
        i64::MIN + 1,
        -99_999_999_999_999,
        -1,
        253_402_300_800,
        i64::MAX - 1,
    ];
    for seconds in times {
        let time = rustix::fs::Timespec {
            tv_sec: seconds,
            tv_nsec: 999_999_999,
        };
        let file = File::create(memory.path().join(seconds.to_string())).unwrap();
        rustix::fs::futimens(
            file,
            &rustix::fs::Timestamps {
                last_access: time,
                last_modification: time,
            },
        )
        .unwrap();
    }
    site.tenprint("backup .").current_dir(memory.path()).ok();
    site.tenprint("restore latest --target out")
        .current_dir(memory.path())
        .ok();
    let time = |path: String| {
        memory
            .path()
            .join(path)
            .metadata()
            .map(|found| (found.mtime(), found.mtime_nsec()))
            .unwrap()
    };
    for seconds in times {
        assert_eq!(time(format!("out/{seconds}")), time(seconds.to_string()));
    }
    assert_eq!(
        site.tenprint("ls --long latest")
            .ok()
            .stdout()
            .lines()
            .count(),
        times.len()
    );
    site.tenprint("dump latest /").ok();
}

#[test]
fn many_files_need_no_round_trip_each_and_one_costs_little_to_fetch() {
    let site = Site::new();
    for number in 0..6000 {
        site.write(
            format!("src/{}/{number}", number % 3),
            data::bytes(number, 1500),
        );
    }
    let first = site.backup("src");
    assert_eq!(number(&first, "files"), 6000);
    assert!(site.containers().len() < 10);
    site.tenprint("restore latest --target out").ok();
    site.assert_identical("src", "out/src");

    site.write("src/1/1000", "changed");
    site.shell("rm src/2/2");
    let second = site.backup("src --lookahead 4K");
    assert_eq!(
        (
            number(&second, "files_unchanged"),
            number(&second, "bytes_read")
        ),
        (5998, 7)
    );
    assert!(number(&second, "bytes_uploaded") < 100_000, "{second}");
    let changes = site
        .tenprint("diff")
        .args([id(&first), id(&second)])
        .ok()
        .stdout();
    assert_eq!(
        changes,
        "M    /src/1/1000\n-    /src/2/2\n0 added, 1 removed, 1 changed\n"
    );

    let one = site
        .tenprint("restore latest --target one --include /src/2/4001")
        .json();
    assert_eq!(site.shell("find one -type f"), "one/src/2/4001\n");
    assert!(number(&one, "bytes_downloaded") < 2 << 20, "{one}");
    assert_eq!(
        site.tenprint("ls latest /src").ok().stdout(),
        "/src\n/src/0\n/src/1\n/src/2\n"
    );
    assert_eq!(
        number(&site.backup("src --force --lookahead 1"), "chunks_new"),
        0
    );
}
