//! What an HTTP answer means.

use http::{HeaderMap, Method, StatusCode, header};

use crate::fault::{Fault, Kind};

/// How much of the server's own words is passed on.
const MESSAGE_CHARACTERS: usize = 200;

/// Why the answer is not what was asked for, if it is not.
pub(super) fn judge(
    method: &Method,
    status: StatusCode,
    headers: &HeaderMap,
    body: &[u8],
) -> Option<Fault> {
    if status.is_success() && !is_error_page(method, status, headers, body) {
        return None;
    }
    let text = String::from_utf8_lossy(&body[..body.len().min(16 << 10)]);
    let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let code = element(&text, "Code").or(header("x-ms-error-code"));
    let mut answer = format!("the store answered {status}");
    if status.is_success() {
        answer += " with an error page";
    }
    let words = Vec::from_iter(code.into_iter().chain(element(&text, "Message"))).join(": ");
    if !words.is_empty() {
        let words = String::from_iter(words.chars().take(MESSAGE_CHARACTERS));
        answer += &format!(" ({words})");
    }
    let refused = |advice: &str| Some(Kind::Refused.because(format!("{answer}; {advice}")));
    let kind = match (status.as_u16(), code.unwrap_or_default()) {
        (200..=299, "") => Kind::Silent,
        (200..=299, _) => Kind::Busy,
        (_, "InvalidObjectState" | "BlobArchived" | "BlobBeingRehydrated") => Kind::Archived,
        (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => Kind::Full,
        (_, "RequestTimeTooSkewed") => return refused("set this machine's clock"),
        (301, _) | (_, "AuthorizationHeaderMalformed") => {
            let region = header("x-amz-bucket-region").or(element(&text, "Region"));
            let region = region.unwrap_or("the bucket's region");
            return refused(&format!(
                "check the endpoint, and set AWS_REGION to {region}"
            ));
        }
        (302 | 303 | 307 | 308, _) => {
            let target = header("location").and_then(|url| url.parse::<http::Uri>().ok());
            let host = target
                .as_ref()
                .and_then(|url| url.host())
                .unwrap_or("another server");
            return refused(&format!(
                "it redirects to {host}; if that is the store, make it the endpoint"
            ));
        }
        (501, _) => return refused("the store must offer ranged reads and `If-None-Match: *`"),
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => Kind::Denied,
        (404, _) => Kind::Absent,
        (304 | 409 | 412, _) if method == Method::PUT => Kind::Taken,
        (416, _) => return Some(Kind::Corrupt.because("it was cut short")),
        (408 | 409 | 429 | 500.., _) => Kind::Busy,
        // The upload was harmed on its way.
        (_, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
            Kind::Busy
        }
        _ => Kind::Odd,
    };
    Some(kind.because(answer))
}

/// Proxies, and S3 itself, may report a failure under a status of success. No file of ours begins with `<`.
fn is_error_page(method: &Method, status: StatusCode, headers: &HeaderMap, body: &[u8]) -> bool {
    if method == Method::HEAD {
        return !headers.contains_key(header::ETAG) && !headers.contains_key(header::LAST_MODIFIED);
    }
    let body = body.trim_ascii_start();
    if status == StatusCode::PARTIAL_CONTENT || !body.starts_with(b"<") {
        return false;
    }
    let opening = String::from_utf8_lossy(&body[..body.len().min(128)]).to_ascii_lowercase();
    let marks = ["<html", "<!doctype html", "<error"];
    marks.iter().any(|mark| opening.contains(mark))
}

fn element<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = text.split_once(&format!("<{name}>"))?;
    Some(rest.split_once('<')?.0.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn kind(method: Method, status: u16, code: &str) -> Option<Kind> {
        let body = match code {
            "" => String::new(),
            code => format!("<?xml version=\"1.0\"?><Error><Code>{code}</Code></Error>"),
        };
        let status = StatusCode::from_u16(status).unwrap();
        judge(&method, status, &HeaderMap::new(), body.as_bytes()).map(|fault| fault.kind)
    }

    #[test]
    fn the_code_and_the_method_count_as_well_as_the_status() {
        for (method, status, code, expected) in [
            (Method::GET, 403, "AccessDenied", Kind::Denied),
            (Method::GET, 403, "InvalidObjectState", Kind::Archived),
            (Method::GET, 409, "BlobArchived", Kind::Archived),
            (Method::PUT, 403, "QuotaExceeded", Kind::Full),
            (Method::PUT, 409, "ConditionalRequestConflict", Kind::Taken),
            (Method::DELETE, 409, "OperationAborted", Kind::Busy),
            (Method::PUT, 400, "RequestTimeout", Kind::Busy),
            (Method::PUT, 400, "InvalidArgument", Kind::Odd),
            (Method::DELETE, 200, "InternalError", Kind::Busy),
            (Method::HEAD, 200, "", Kind::Silent),
        ] {
            assert_eq!(
                kind(method, status, code),
                Some(expected),
                "{status} {code}"
            );
        }
        assert_eq!(kind(Method::GET, 206, "bytes of a container"), None);
        assert_eq!(kind(Method::DELETE, 204, ""), None);
    }
}
