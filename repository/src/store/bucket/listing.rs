//! Reading a page of a bucket's listing.
//!
//! `object_store` takes any XML for an empty listing, and fails a whole listing
//! for one name that it dislikes. So the pages are read here.

use serde::Deserialize;

use crate::store::backend::{Page, Seen};

/// What `object_store` is given in a page's place. It suits all three services.
pub(super) const EMPTY: &str = "<ListBucketResult><Blobs></Blobs></ListBucketResult>";

#[derive(Deserialize)]
enum Document {
    /// From S3 or Google.
    #[serde(rename_all = "PascalCase")]
    ListBucketResult {
        prefix: Option<String>,
        #[serde(default)]
        contents: Vec<Object>,
        key_count: Option<usize>,
        is_truncated: Option<bool>,
        next_continuation_token: Option<String>,
    },
    /// From Azure.
    #[serde(rename_all = "PascalCase")]
    EnumerationResults {
        prefix: Option<String>,
        blobs: Blobs,
        next_marker: Option<String>,
    },
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Object {
    key: String,
    size: u64,
    #[serde(default)]
    e_tag: String,
    #[serde(default)]
    last_modified: String,
    #[serde(default)]
    storage_class: String,
}

#[derive(Deserialize)]
struct Blobs {
    #[serde(default, rename = "Blob")]
    blobs: Vec<Blob>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Blob {
    name: String,
    properties: Properties,
}

#[derive(Deserialize)]
struct Properties {
    #[serde(rename = "Content-Length")]
    size: u64,
    #[serde(default, rename = "Etag")]
    e_tag: String,
}

/// The page, with the folders of `prefix` taken off its names, or what is wrong with it.
pub(super) fn parse(body: &[u8], prefix: &str, asked: Option<&str>) -> Result<Page, &'static str> {
    let text = String::from_utf8_lossy(body);
    let document = quick_xml::de::from_str(&text).map_err(|_| "is no listing, or is cut short")?;
    let given = |token: Option<String>| token.filter(|token| !token.is_empty());
    let (echo, files, next): (_, Vec<_>, _) = match document {
        Document::ListBucketResult {
            prefix,
            contents,
            key_count,
            is_truncated,
            next_continuation_token,
        } => {
            let next = given(next_continuation_token).filter(|_| is_truncated != Some(false));
            if is_truncated == Some(true) && next.is_none() {
                return Err("stops short, and does not say where to go on");
            }
            if key_count.is_some_and(|count| count > contents.len()) {
                return Err("has fewer names than it counts");
            }
            let files = contents.into_iter().map(|it| {
                (
                    it.key,
                    Seen::new(
                        it.size,
                        (it.e_tag + &it.last_modified + &it.storage_class).as_bytes(),
                    ),
                )
            });
            (prefix, files.collect(), next)
        }
        Document::EnumerationResults {
            prefix,
            blobs,
            next_marker,
        } => {
            let files = blobs.blobs.into_iter();
            let seen = |it: Properties| Seen::new(it.size, it.e_tag.as_bytes());
            let files = files.map(|it| (it.name, seen(it.properties)));
            (prefix, files.collect(), given(next_marker))
        }
    };
    if next.is_some() && next.as_deref() == asked {
        return Err("leads back to itself");
    }
    // Some servers escape the prefix that they give back.
    let is_other = given(echo).is_some_and(|echo| echo != prefix && !echo.contains('%'));
    let folders = prefix.rfind('/').map_or(0, |slash| slash + 1);
    let below = |(name, seen): (String, Seen)| {
        name.starts_with(prefix)
            .then(|| (name[folders..].to_owned(), seen))
    };
    let files: Option<_> = files.into_iter().map(below).collect();
    let files = files.filter(|_| !is_other).ok_or("is of another folder")?;
    Ok(Page { files, next })
}

#[cfg(test)]
mod tests {
    use super::*;

    const S3: &str = "<?xml version=\"1.0\"?><ListBucketResult xmlns=\"x\"><Prefix>p/</Prefix>\
        <KeyCount>2</KeyCount><Contents><Key>p/a</Key><Size>3</Size><ETag>e</ETag></Contents>\
        <IsTruncated>true</IsTruncated><Contents><Key>p//b&#x1; </Key><Size>0</Size></Contents>\
        <NextContinuationToken>t</NextContinuationToken></ListBucketResult>";

    const AZURE: &str = "\u{feff}<EnumerationResults ContainerName=\"c\"><Prefix>p/</Prefix><Blobs>\
        <Blob><Name>p/a</Name><Properties><Etag>1</Etag><Content-Length>3</Content-Length>\
        </Properties></Blob></Blobs><NextMarker /></EnumerationResults>";

    #[test]
    fn pages_are_read_with_whatever_names_they_hold() {
        let page = parse(S3.as_bytes(), "p/", None).unwrap();
        assert_eq!(
            page.files,
            [
                ("a".into(), Seen::new(3, b"e")),
                ("/b\u{1} ".into(), Seen::new(0, b""))
            ]
        );
        assert_eq!(page.next.as_deref(), Some("t"));
        let page = parse(AZURE.as_bytes(), "p/", None).unwrap();
        assert_eq!(
            (page.files, page.next),
            (vec![("a".into(), Seen::new(3, b"1"))], None)
        );
    }

    #[test]
    fn nothing_but_a_whole_page_of_the_right_folder_passes() {
        for whole in [S3, AZURE] {
            for length in 0..whole.len() {
                assert!(
                    parse(&whole.as_bytes()[..length], "p/", None).is_err(),
                    "{length}"
                );
            }
            assert!(parse(whole.as_bytes(), "q/", None).is_err());
        }
        assert!(parse(S3.as_bytes(), "p/", Some("t")).is_err());
        for bad in [
            "<html><body>Down for maintenance</body></html>",
            "<Error><Code>InternalError</Code></Error>",
            &S3.replace(">t<", "><"),
            &S3.replace(">2<", ">3<"),
        ] {
            assert!(parse(bad.as_bytes(), "p/", None).is_err(), "{bad}");
        }
    }
}
