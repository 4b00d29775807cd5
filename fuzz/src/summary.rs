//! The summaries that `analyze` saves, which are opened and analyzed again.

use std::fs;

use tenprint_client::{
    analyze::{Options, Summary, analyze, analyze_summary},
    chunk::{Policy, Settings},
};

use crate::target::Target;

pub const SUMMARY: Target = Target {
    name: "summary",
    check,
    samples: || [Policy::None, Policy::BreakApart].map(sample).into(),
};

const START_BYTES: usize = "tenprint summary\n".len() + 1;
const CHECKSUM_BYTES: usize = 16;

fn check(input: &[u8]) -> bool {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, with_checksums(input)).unwrap();
    let Ok(summary) = Summary::open(file.path()) else {
        return false;
    };
    let mut settings = vec![summary.cuttings()[0]];
    if settings[0].policy == Policy::None {
        for policy in [Policy::KVar, Policy::Sliced] {
            let mut other = settings[0];
            other.policy = policy;
            settings.extend(other.check().is_ok().then_some(other));
        }
    }
    let mut options = Options::default();
    options.always_together = true;
    analyze_summary(summary, &settings, &options, |_| {})
        .inspect(|reports| assert_eq!(reports.len(), settings.len()))
        .is_ok()
}

fn with_checksums(input: &[u8]) -> Vec<u8> {
    let (mut file, mut at) = (input.to_vec(), START_BYTES);
    while let Some(length) = file.get(at..).and_then(<[u8]>::first_chunk) {
        let body = at + 4..at + 4 + u32::from_le_bytes(*length) as usize;
        at = body.end + CHECKSUM_BYTES;
        if at <= file.len() {
            let hash = blake3::hash(&file[body.clone()]);
            file[body.end..at].copy_from_slice(&hash.as_bytes()[..CHECKSUM_BYTES]);
        }
    }
    file
}

fn sample(policy: Policy) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let (data, saved) = (folder.path().join("data.bin"), folder.path().join("saved"));
    let mut content = vec![0; 40 << 10];
    blake3::Hasher::new().finalize_xof().fill(&mut content);
    fs::write(&data, content).unwrap();
    let (mut settings, mut options) = (Settings::default(), Options::default());
    (settings.policy, options.save_summary) = (policy, Some(saved.clone()));
    analyze(&[data.clone(), data], &[settings], &options, |_| {}).unwrap();
    fs::read(saved).unwrap()
}
