use super::*;
use crate::chunk::testing::{SECRET, random_bytes};

/// Every padding case, then lengths that keep the lanes out of step, then one that outlasts the rest.
fn messages(data: &[u8]) -> Vec<&[u8]> {
    let lengths = (0..200)
        .chain((0..100).map(|index| index * 7919 % 9000))
        .chain([60_000]);
    lengths
        .enumerate()
        .map(|(start, length)| &data[start..start + length])
        .collect()
}

#[test]
fn many_at_once_equal_one_at_a_time() {
    let data = random_bytes(1, 70_000);
    let messages = messages(&data);
    for &hash in Hash::ALL {
        let fingerprinter = Fingerprinter::new(hash, &SECRET);
        for count in (0..40).chain([messages.len()]) {
            let batch = &messages[messages.len() - count..];
            let single: Vec<_> = batch
                .iter()
                .map(|message| fingerprinter.hash(message))
                .collect();
            assert_eq!(
                fingerprinter.hash_many(batch),
                single,
                "{hash}, {count} messages"
            );
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
fn every_kernel_equals_the_sha1_crate() {
    fn check<const LANES: usize>(kernel: Option<lanes::Kernel<LANES>>) {
        let keyed = Keyed::new(Hash::Sha1, SECRET);
        let (Some(kernel), Keyed::Sha1 { states, .. }) = (kernel, &keyed) else {
            return;
        };
        let data = random_bytes(2, 70_000);
        let messages = messages(&data);
        let expected: Vec<_> = messages.iter().map(|message| keyed.hash(message)).collect();
        // From never leaving the kernel to leaving it as soon as one lane is idle.
        for least_busy in 1..=LANES {
            let kernel = lanes::Kernel {
                least_busy,
                ..kernel
            };
            assert_eq!(kernel.hmac(states, &messages), expected, "{LANES} lanes");
        }
    }
    check(x86::avx2());
    check(x86::avx512());
}

#[test]
fn a_run_cannot_be_forged_from_content_or_under_another_secret() {
    for &hash in Hash::ALL {
        let fingerprinter = Fingerprinter::new(hash, &SECRET);
        let smalls = fingerprinter.hash_many(&[b"a", b"b"]);
        let run = fingerprinter.combine(&smalls);
        assert_ne!(run, fingerprinter.hash(bytemuck::cast_slice(&smalls)));
        assert_ne!(run, fingerprinter.combine(&[smalls[1], smalls[0]]));
        assert_ne!(run, Fingerprinter::new(hash, &[0; 32]).combine(&smalls));
        assert_eq!(
            fingerprinter.combine_many(&[&smalls[..1], &smalls]),
            [smalls[0], run]
        );
    }
}

#[test]
fn fingerprints_never_change() {
    let actual = Hash::ALL.iter().map(|&hash| {
        let fingerprinter = Fingerprinter::new(hash, &SECRET);
        let small = fingerprinter.hash(b"tenprint");
        format!("{hash} {small} {}", fingerprinter.combine(&[small, small]))
    });
    let expected = [
        "sha1 01578cf89895013f34c7b54b63dfeae7d1686d5f 5acb36461508b49b152f3f0a2c01487bedb10512",
        "blake3 1ecc456b7d0557752e9354defdb2051330c9e7a7 bc2076d364623d8dd8374eca4dfddf47a104bbf9",
    ];
    assert_eq!(actual.collect::<Vec<_>>(), expected);
}
