//! What users give the program itself.

use tenprint::fuzzing;

use crate::target::{Target, texts};

pub const PROFILE: Target = Target {
    name: "profile",
    check: fuzzing::check_profile,
    samples: || {
        texts(&[
            "repo = \"s3://b/p\"\ncluster = [\"a:1\", \"b:2\"]\nverbose = 2\npatience = \"1m\"\n",
            "[backup]\npaths = [\"/etc\"]\nexclude = [\"*.tmp\"]\nforce = true\ntime = 2026-03-01T02:00:00Z\n",
            "[hooks]\nbefore = [\"freeze\", \"-a\"]\nafter = [[\"thaw\"], [\"ping\"]]\n",
            "[forget]\nkeep-daily = 0x7\nkeep-within = \"2d\"\n[prune]\nmax-unused = \"5%\"\n",
        ])
    },
};

/// A list of fingerprints, as `index insert` takes it.
pub const LIST: Target = Target {
    name: "list",
    check: fuzzing::check_list,
    samples: || {
        let lists = [
            "# note\n<a> 7\n<a>\n",
            "<a>  ./file\nSHA1 (file) = <a>\n",
            "\"SHA-1\",\"FileName\"\r\n\"<a>\",\"a, b\"\r\n",
            "[{\"fingerprint\": \"<a>\", \"value\": 7}]",
            "sha1:3I42H3S6NNFQ2MSVX7XZKYAYSCX5QBYJ\n",
        ];
        let hash = "da39a3ee5e6b4b0d3255bfef95601890afd80709";
        let mut lists = Vec::from(lists.map(|list| list.replace("<a>", hash).into_bytes()));
        let wide = format!("\u{feff}{hash}\r\n");
        lists.push(wide.encode_utf16().flat_map(u16::to_le_bytes).collect());
        // A zstd frame of one raw block.
        lists.push([b"\x28\xb5\x2f\xfd\x20\x28\x41\x01\x00", hash.as_bytes()].concat());
        lists
    },
};

/// A flag's size, duration, time or subset.
pub const VALUE: Target = Target {
    name: "value",
    check: fuzzing::check_value,
    samples: || {
        texts(&[
            "1.5GiB",
            "4096",
            "1d12h500ms",
            "2026-03-01 02:00:00",
            "2026-03-01T02:00:00+01:00",
            "2/7",
            "10%",
        ])
    },
};
