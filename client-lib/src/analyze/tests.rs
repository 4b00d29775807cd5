use std::{collections::HashSet, fs};

use tempfile::TempDir;

use super::{overhead::Original, *};
use crate::chunk::{
    Algorithm, Policy, Splitter,
    testing::{cuts, random_bytes},
};

fn setting(chunker: Algorithm, policy: Policy, size: u32) -> Settings {
    Settings {
        chunker,
        policy,
        size,
        ..Settings::default()
    }
}

/// Writes the files. The first part of a name is its generation.
fn run(files: &[(&str, &[u8])], settings: &[Settings], options: &Options) -> Vec<Report> {
    let folder = TempDir::new().unwrap();
    let mut roots = Vec::new();
    for (name, content) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        roots.push(folder.path().join(name.split('/').next().unwrap()));
    }
    roots.dedup();
    let mut read = 0;
    let observe = |event: Event| match event {
        Event::Read(bytes) => read += bytes,
        Event::Skipped(path, error) => panic!("{path:?}: {error}"),
    };
    let reports = analyze(&roots, settings, options, observe).unwrap();
    assert_eq!(
        read,
        files
            .iter()
            .map(|(_, content)| content.len() as u64)
            .sum::<u64>()
    );
    assert!(reports.iter().all(|report| report.input_bytes == read));
    reports
}

fn chunks<'a>(splitter: &Splitter, mut bytes: &'a [u8]) -> Vec<&'a [u8]> {
    let cuts = cuts(splitter, bytes).into_iter();
    cuts.filter_map(|cut| bytes.split_off(..cut.length as usize))
        .collect()
}

#[test]
fn every_figure_of_a_small_case() {
    let blocks = random_bytes(1, 5000);
    let spell = |order: &[usize]| {
        order
            .iter()
            .flat_map(|&block| &blocks[block * 1000..][..1000])
            .copied()
            .collect::<Vec<_>>()
    };
    let files: [(_, &[u8]); 4] = [
        ("1/a.TXT", &spell(&[0, 1, 2])),
        ("1/empty.c", b""),
        ("2/a.txt", &spell(&[0, 1, 3])),
        ("2/sub/b", &blocks[4000..4500]),
    ];
    let options = Options {
        metadata_bytes: 100,
        always_together: true,
        ..Options::default()
    };
    let report = &run(
        &files,
        &[setting(Algorithm::Fixed, Policy::None, 1000)],
        &options,
    )[0];
    assert_eq!(
        (report.chunks, report.input_chunks, report.queries),
        (5, 7, 7)
    );
    assert_eq!(
        (
            report.stored_bytes,
            report.compressed_bytes,
            report.index_bytes
        ),
        (4500, 4500, 140)
    );
    assert_eq!(
        (report.dedup_ratio, report.ratio_with_metadata),
        (6500.0 / 4500.0, 1.3)
    );
    assert_eq!(
        (report.mean_chunk_bytes, report.identical_share),
        (900.0, 4000.0 / 6500.0)
    );
    assert_eq!(report.input_chunk_deviation_bytes.round(), 175.0);
    // Only the first two blocks are always together.
    assert_eq!(report.always_together_chunk_bytes, Some(4500.0 / 4.0));
    let extensions = report
        .extensions
        .iter()
        .map(|row| (&row.extension[..], row.input_bytes, row.stored_bytes));
    assert_eq!(
        extensions.collect::<Vec<_>>(),
        [("txt", 6000, 4000), ("", 500, 500)]
    );
    let histogram = report
        .histogram
        .iter()
        .map(|bucket| (bucket.from_bytes, bucket.to_bytes, bucket.chunks));
    assert_eq!(
        histogram.collect::<Vec<_>>(),
        [(431, 512, 1), (862, 1024, 6)]
    );
}

#[test]
fn batches_leave_no_mark() {
    // The first file ends exactly with a batch, and the third spans one's end.
    let (exact, long) = (random_bytes(1, 8 << 20), random_bytes(2, 9 << 20));
    let files: [(_, &[u8]); 4] = [
        ("1/a", &exact),
        ("1/b", &exact[1000..90_000]),
        ("1/c", &long),
        ("2", &long),
    ];
    let chunkers = [Algorithm::RamWord, Algorithm::Ae, Algorithm::WholeFile];
    let settings = chunkers.map(|chunker| setting(chunker, Policy::None, 4096));
    let capped = Options {
        capped: true,
        ..Options::default()
    };
    for (settings, report) in settings.iter().zip(run(&files, &settings, &capped)) {
        let splitter = Splitter::new(settings, &SECRET).unwrap();
        let distinct: HashSet<_> = files
            .iter()
            .flat_map(|(_, content)| chunks(&splitter, content))
            .collect();
        let bytes: usize = distinct.iter().map(|chunk| chunk.len()).sum();
        assert_eq!(
            (report.chunks, report.stored_bytes),
            (distinct.len() as u64, bytes as u64),
            "{settings:?}"
        );
    }
    let whole = &run(&files, &settings[2..], &Options::default())[0];
    assert_eq!((whole.chunks, whole.stored_bytes), (3, (17 << 20) + 89_000));
}

#[test]
fn sliced_keeps_the_ratio_of_its_small_chunks_with_far_fewer_entries() {
    let old = random_bytes(1, 4 << 20);
    let mut new = old.clone();
    for at in (1..20).map(|edit| edit * 200_000) {
        new.splice(at..at + 100, [7; 300]);
    }
    let settings: Vec<_> = Policy::ALL
        .iter()
        .map(|&policy| setting(Algorithm::RamWord, policy, 4096))
        .collect();
    let reports = run(&[("1", &old), ("2", &new)], &settings, &Options::default());
    assert!(
        reports
            .iter()
            .zip(Policy::ALL)
            .all(|(report, &policy)| report.policy == policy && report.dedup_ratio > 1.3)
    );
    let (plain, sliced) = (&reports[0], &reports[4]);
    assert_eq!(sliced.stored_bytes, plain.stored_bytes);
    assert!(sliced.chunks * 8 < plain.chunks && sliced.queries < 2 * sliced.input_chunks);
    assert!(
        reports
            .iter()
            .all(|report| report.recommended == (report.policy == Policy::Sliced))
    );
}

#[test]
fn sliced_finds_nothing_without_a_neighbour_or_a_parent() {
    let old = random_bytes(1, 40_000);
    let new = [&old[..], b"more"].concat();
    let settings = [setting(Algorithm::RamWord, Policy::Sliced, 4096)];
    let stored = |name| {
        run(
            &[("1/a", &old), (name, &new)],
            &settings,
            &Options::default(),
        )[0]
        .stored_bytes
    };
    assert!(stored("2/a") < 48_000);
    assert_eq!(stored("2/renamed"), 80_004);
}

#[test]
fn only_stored_bytes_are_compressed() {
    let text: Vec<u8> = random_bytes(1, 500_000)
        .iter()
        .map(|byte| byte % 4)
        .collect();
    let report = &run(
        &[("1", &text), ("2", &text)],
        &[Settings::default()],
        &Options::default(),
    )[0];
    let compressed = zstd::bulk::compress(&text, 1).unwrap().len();
    assert_eq!(report.ratio_with_compression, 1e6 / compressed as f64);
}

#[test]
fn overhead_on_random_data_is_that_of_the_tttd_paper() {
    use Algorithm::*;
    let table_1 = [
        (Bsw, 2.04),
        (Bfs, 1.98),
        (Td, 1.77),
        (Scm, 1.51),
        (Tttd, 1.51),
    ];
    let settings = table_1.map(|(chunker, _)| setting(chunker, Policy::None, 1000));
    let options = Options {
        overhead: true,
        ..Options::default()
    };
    let reports = run(&[("1", &random_bytes(1, 4 << 20))], &settings, &options);
    for ((chunker, published), report) in table_1.into_iter().zip(reports) {
        let measured = report.overhead_index.unwrap();
        println!("{chunker}: {measured:.2}");
        assert!(
            (measured / published - 1.0).abs() < 0.1,
            "{chunker}: {measured}"
        );
    }
}

#[test]
fn cutting_again_near_an_edit_equals_cutting_the_whole_file() {
    let (file, inserted) = (
        [
            random_bytes(1, 20_000),
            vec![0; 9000],
            random_bytes(2, 9000),
        ]
        .concat(),
        random_bytes(3, 1500),
    );
    for &chunker in Algorithm::ALL {
        let splitter = Splitter::new(&setting(chunker, Policy::None, 500), &SECRET).unwrap();
        let (original, old) = (Original::new(&splitter, &file), chunks(&splitter, &file));
        for at in (0..=file.len()).step_by(1000) {
            let deleted = 1200.min(file.len() - at);
            let edited = [&file[..at], &inserted, &file[at + deleted..]].concat();
            let new = chunks(&splitter, &edited)
                .into_iter()
                .filter(|chunk| !old.contains(chunk));
            let expected: usize = new.map(<[u8]>::len).sum();
            assert_eq!(
                original.new_bytes(&splitter, at, deleted, &inserted, &mut 0),
                expected,
                "{chunker} at {at}"
            );
        }
    }
}

#[test]
fn bad_input_is_refused_before_anything_is_read() {
    let folder = TempDir::new().unwrap();
    let refusal = |paths: &[PathBuf], settings: &[Settings]| {
        let outcome = analyze(paths, settings, &Options::default(), |event| {
            panic!("{event:?}")
        });
        outcome.unwrap_err().to_string()
    };
    let (file, default) = (folder.path().join("file"), [Settings::default()]);
    assert!(refusal(&[folder.path().into()], &default).contains("no data"));
    fs::write(&file, "content").unwrap();
    assert!(refusal(&[file.clone(), folder.path().join("absent")], &default).contains("absent"));
    assert!(refusal(&[file], &default.repeat(1001)).contains("up to 1000"));
}
