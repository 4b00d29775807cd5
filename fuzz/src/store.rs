//! Where a store is, how it is reached, and what it answers. No target makes a request.

use tenprint_repository::fuzzing;

use crate::target::{Target, texts};

/// A folder, a bucket or an SFTP address.
pub const LOCATION: Target = Target {
    name: "location",
    check: fuzzing::check_location,
    samples: || {
        texts(&[
            "sftp:me@vault:~/backups/",
            "sftp://me@[::1]:2222//srv",
            "s3://bucket/a/b",
            "/srv/a:b",
        ])
    },
};

/// A bucket's status and body: an error, or a page of a listing.
pub const BUCKET: Target = Target {
    name: "bucket",
    check: fuzzing::check_bucket_answer,
    samples: || {
        let pages = [
            "<ListBucketResult><Prefix>p/</Prefix><KeyCount>1</KeyCount><Contents><Key>p/a&amp;</Key>\
             <Size>3</Size><ETag>e</ETag></Contents><IsTruncated>true</IsTruncated>\
             <NextContinuationToken>t</NextContinuationToken></ListBucketResult>",
            "<EnumerationResults><Blobs><Blob><Name>p/a</Name><Properties><Content-Length>3\
             </Content-Length></Properties></Blob></Blobs><NextMarker/></EnumerationResults>",
            "<ListBucketResult><Code>QuotaExceeded</Code><Message>no</Message></ListBucketResult>",
        ];
        let answer = |page: &str| [&200_u16.to_be_bytes(), page.as_bytes()].concat();
        pages.map(answer).into()
    },
};

/// The config and credentials of the AWS tools.
pub const AWS: Target = Target {
    name: "aws",
    check: fuzzing::check_aws_config,
    samples: || {
        let keys = "[default]\naws_access_key_id = a\naws_secret_access_key: b\n";
        let rests = [
            "region=x\n# note\nendpoint_url = http://127.0.0.1:1/\n",
            "services = s\n[services s]\ns3 =\n  endpoint_url = https://[::1]\n",
        ];
        rests.map(|rest| format!("{keys}{rest}").into()).into()
    },
};
