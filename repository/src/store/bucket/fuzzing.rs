//! What any answer of a bucket and any AWS config must be like, once it is accepted. Nothing here makes a request.

use std::{fs, io::Write};

use http::{HeaderMap, Method, StatusCode};

use super::{answer, aws::Settings, listing};

/// Takes a status of two bytes and a body. It is accepted if it is a page of the folder `p/`.
pub fn check_bucket_answer(input: &[u8]) -> bool {
    let Some((status, body)) = input.split_first_chunk() else {
        return false;
    };
    if let Ok(status) = StatusCode::from_u16(u16::from_be_bytes(*status)) {
        for method in [Method::GET, Method::PUT, Method::HEAD] {
            let fault = answer::judge(&method, status, &HeaderMap::new(), body);
            assert!(fault.is_some() || status.is_success());
        }
    }
    let Ok(page) = listing::parse(body, "p/", Some("asked")) else {
        return false;
    };
    assert!(!matches!(page.next.as_deref(), Some("asked" | "")));
    // A page of one folder is none of another.
    assert!(page.files.is_empty() || listing::parse(body, "q/", None).is_err());
    true
}

/// Takes a file that is both the `config` and the `credentials` of the AWS tools.
pub fn check_aws_config(input: &[u8]) -> bool {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(input).unwrap();
    let path = fs::canonicalize(&file).unwrap().display().to_string();
    let variables = [
        ("AWS_CONFIG_FILE", &*path),
        ("AWS_SHARED_CREDENTIALS_FILE", &path),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ];
    let variables = variables.map(|(name, value)| (name.into(), value.into()));
    let Ok(settings) = Settings::new(variables.into_iter()) else {
        return false;
    };
    assert_ne!(settings.identity, super::aws::Identity::Machine);
    // `object_store` panics on an endpoint that is no URL.
    if let Some(url) = settings.endpoint() {
        assert!(url.parse::<http::Uri>().is_ok() && reqwest::Url::parse(&url).is_ok());
    }
    true
}
