//! Which identity, region and endpoint to use with S3, from the variables and files of the AWS tools.
//!
//! The first source that names an identity decides. If it cannot be used, that is
//! an error, and the next source is not tried.

use std::{collections::BTreeMap, fmt, fs, io::ErrorKind, path::PathBuf};

use object_store::{
    ClientConfigKey,
    aws::{AmazonS3Builder, AmazonS3ConfigKey as Key},
};
use reqwest::Certificate;

use super::{
    ini::{self, Section},
    transport::is_true,
};

/// Settings of a profile that name an identity in a way that is not supported.
const UNSUPPORTED: [&str; 7] = [
    "source_profile",
    "credential_source",
    "credential_process",
    "sso_session",
    "sso_start_url",
    "sso_account_id",
    "login_session",
];

/// Where the credentials come from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Identity {
    Anonymous,
    Variables,
    Profile(String),
    WebToken,
    Container,
    Machine,
}

impl Identity {
    /// Whether a server other than the store is asked for them.
    pub(super) fn is_fetched(&self) -> bool {
        matches!(self, Self::WebToken | Self::Container | Self::Machine)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Anonymous => "none, because of AWS_SKIP_SIGNATURE",
            Self::Variables => "AWS_ACCESS_KEY_ID",
            Self::Profile(name) => return write!(f, "the AWS profile {name:?}"),
            Self::WebToken => "a web identity token",
            Self::Container => "the container's role",
            Self::Machine => {
                "this machine's role, since neither AWS_ACCESS_KEY_ID nor a profile gives any"
            }
        })
    }
}

pub(super) struct Settings {
    pub builder: AmazonS3Builder,
    pub identity: Identity,
    ca_bundle: Option<String>,
}

/// The variables that are set and not empty.
struct Variables(BTreeMap<String, String>);

impl Variables {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn is_on(&self, name: &str) -> bool {
        self.get(name).is_some_and(is_true)
    }

    /// One of the two files, which is empty if it does not exist.
    fn file(&self, variable: &str, usual: &str) -> Result<BTreeMap<String, Section>, String> {
        let path = self.get(variable).unwrap_or(usual);
        let home = || {
            self.get("HOME")
                .map(PathBuf::from)
                .or_else(std::env::home_dir)
        };
        let path = match path.strip_prefix("~/") {
            Some(below) => home().unwrap_or_default().join(below),
            None => path.into(),
        };
        let sections = match fs::File::open(&path) {
            Err(cause)
                if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                Ok(BTreeMap::new())
            }
            opened => opened
                .map_err(|cause| cause.to_string())
                .and_then(ini::parse),
        };
        sections.map_err(|cause| format!("cannot read {path:?}: {cause}"))
    }
}

#[derive(Default)]
struct Profile {
    name: String,
    /// The user asked for it by name.
    is_named: bool,
    values: Section,
}

impl Profile {
    fn load(variables: &Variables) -> Result<Self, String> {
        let named = (variables.get("AWS_PROFILE")).or(variables.get("AWS_DEFAULT_PROFILE"));
        let name = named.unwrap_or("default");
        let mut config = variables.file("AWS_CONFIG_FILE", "~/.aws/config")?;
        let mut secrets = variables.file("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")?;
        let parts = [
            config.remove("default").filter(|_| name == "default"),
            config.remove(&format!("profile {name}")),
            secrets.remove(name),
        ];
        if named.is_some() && parts.iter().all(Option::is_none) {
            return Err(format!(
                "there is no AWS profile {name:?} in the config or the credentials file; correct AWS_PROFILE"
            ));
        }
        let mut values = Section::new();
        for part in parts.into_iter().flatten() {
            // A key, its secret and its token belong together.
            if part.contains_key("aws_access_key_id") {
                values.retain(|key, _| {
                    !["aws_secret_access_key", "aws_session_token"].contains(&&**key)
                });
            }
            values.extend(part);
        }
        if let Some(services) = values.get("services") {
            let absent = || {
                format!(
                    "the AWS profile {name:?} names services {services:?}, which the config file lacks"
                )
            };
            let mut services = config
                .remove(&format!("services {services}"))
                .ok_or_else(absent)?;
            values.extend(
                services
                    .remove("s3.endpoint_url")
                    .map(|url| ("endpoint_url".into(), url)),
            );
        }
        Ok(Self {
            name: name.into(),
            is_named: named.is_some(),
            values,
        })
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(String::as_str)
    }
}

impl Settings {
    pub(super) fn from_environment(is_source: bool) -> Result<Self, String> {
        let variables = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let variables = Vec::from_iter(variables);
        let for_source =
            |name: &str| Some(format!("AWS_{}", name.strip_prefix("TENPRINT_FROM_AWS_")?));
        let has_own = variables
            .iter()
            .any(|(name, value)| for_source(name).is_some() && !value.is_empty());
        if !is_source || !has_own {
            return Self::new(variables.into_iter());
        }
        // One store's keys must never be sent to the other, so the two sets are not mixed.
        Self::new(
            variables
                .into_iter()
                .filter_map(|(name, value)| match for_source(&name) {
                    None if name.starts_with("AWS_") && name != "AWS_EC2_METADATA_DISABLED" => None,
                    renamed => Some((renamed.unwrap_or(name), value)),
                }),
        )
    }

    pub(super) fn new(variables: impl Iterator<Item = (String, String)>) -> Result<Self, String> {
        let variables = Variables(variables.filter(|(_, value)| !value.is_empty()).collect());
        let has_keys = variables.get("AWS_ACCESS_KEY_ID").is_some();
        let profile = match Profile::load(&variables) {
            // Someone else's home folder is no reason to refuse keys that were given.
            Err(cause) if has_keys && variables.get("AWS_PROFILE").is_none() => {
                tracing::info!("no AWS profile is used: {cause}");
                Profile::default()
            }
            loaded => loaded?,
        };
        // Single deletions, since a batch hides a failure inside an answer of success.
        let mut builder = AmazonS3Builder::new().with_disable_bulk_delete(true);
        for (name, value) in variables
            .0
            .iter()
            .filter(|(name, _)| name.starts_with("AWS_"))
        {
            if let Ok(key) = name.to_ascii_lowercase().parse() {
                builder = builder.with_config(key, value);
            }
        }
        let (identity, credentials) = identity(&variables, &profile)?;
        for (key, value) in credentials {
            builder = builder.with_config(key, value);
        }
        let ignores_endpoint = variables.is_on("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS")
            || profile
                .get("ignore_configured_endpoint_urls")
                .is_some_and(is_true);
        for (key, setting) in [(Key::Region, "region"), (Key::Endpoint, "endpoint_url")] {
            if builder.get_config_value(&key).is_none()
                && !(key == Key::Endpoint && ignores_endpoint)
                && let Some(value) = profile.get(setting)
            {
                builder = builder.with_config(key, value);
            }
        }
        let ca_bundle = variables.get("AWS_CA_BUNDLE").or(profile.get("ca_bundle"));
        let mut settings = Self {
            builder,
            identity,
            ca_bundle: ca_bundle.map(Into::into),
        };
        match settings.endpoint() {
            // Whoever spells out `http://` means it.
            Some(url) if url.starts_with("http://") => {
                let allow = Key::Client(ClientConfigKey::AllowHttp);
                settings.builder = settings.builder.with_config(allow, "true");
            }
            Some(url) if !url.starts_with("https://") => {
                return Err("the S3 endpoint must begin with https:// or http://".into());
            }
            _ => {}
        }
        match settings.endpoint() {
            Some(url)
                if url.parse::<http::Uri>().is_err() || reqwest::Url::parse(&url).is_err() =>
            {
                Err("the S3 endpoint is no URL".into())
            }
            _ => Ok(settings),
        }
    }

    pub(super) fn endpoint(&self) -> Option<String> {
        let value = |key| self.builder.get_config_value(&key);
        let url = value(Key::S3Endpoint).or_else(|| value(Key::Endpoint))?;
        Some(url.trim_end_matches('/').into())
    }

    pub(super) fn authorities(&self) -> Result<Vec<Certificate>, String> {
        let Some(path) = &self.ca_bundle else {
            return Ok(Vec::new());
        };
        let unusable =
            |cause: &dyn fmt::Display| format!("cannot use the CA bundle {path:?}: {cause}");
        let pem = fs::read(path).map_err(|cause| unusable(&cause))?;
        Certificate::from_pem_bundle(&pem).map_err(|cause| unusable(&cause))
    }
}

type Credentials<'a> = Vec<(Key, &'a str)>;

/// The identity, and what the builder needs for it that the variables have not given.
fn identity<'a>(
    variables: &Variables,
    profile: &'a Profile,
) -> Result<(Identity, Credentials<'a>), String> {
    let has_both = |first: &str, second: &str| match (variables.get(first), variables.get(second)) {
        (Some(_), None) => Err(format!(
            "{first} is set, but {second} is not; set both or neither"
        )),
        (first, _) => Ok(first.is_some()),
    };
    let plain = |identity| Ok((identity, Vec::new()));
    if variables.is_on("AWS_SKIP_SIGNATURE") {
        return plain(Identity::Anonymous);
    }
    if has_both("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")?
        | has_both("AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY_ID")?
    {
        return plain(Identity::Variables);
    }
    if profile.get("role_arn").is_none() && has_both("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN")?
    {
        return plain(Identity::WebToken);
    }
    if let Some(found) = identity_of(profile, variables)? {
        return Ok(found);
    }
    if variables
        .get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI")
        .is_some()
        || has_both(
            "AWS_CONTAINER_CREDENTIALS_FULL_URI",
            "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
        )?
    {
        return plain(Identity::Container);
    }
    if variables.is_on("AWS_EC2_METADATA_DISABLED") {
        return Err("there are no AWS credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE".into());
    }
    plain(Identity::Machine)
}

fn identity_of<'a>(
    profile: &'a Profile,
    variables: &Variables,
) -> Result<Option<(Identity, Credentials<'a>)>, String> {
    let name = &profile.name;
    let unsupported = |setting: &str| {
        Err(format!(
            "the AWS profile {name:?} uses {setting}, which is not supported; put its keys into the environment, as `aws configure export-credentials --format env` prints them"
        ))
    };
    if let Some(setting) = UNSUPPORTED.iter().find(|it| profile.get(it).is_some()) {
        return unsupported(setting);
    }
    let given = |pairs: [(Key, &str); 3]| {
        Vec::from_iter(
            pairs
                .into_iter()
                .filter_map(|(key, it)| Some((key, profile.get(it)?))),
        )
    };
    let web = given([
        (Key::RoleArn, "role_arn"),
        (Key::WebIdentityTokenFile, "web_identity_token_file"),
        (Key::RoleSessionName, "role_session_name"),
    ]);
    let keys = given([
        (Key::AccessKeyId, "aws_access_key_id"),
        (Key::SecretAccessKey, "aws_secret_access_key"),
        (Key::Token, "aws_session_token"),
    ]);
    match (&web[..], &keys[..]) {
        ([(Key::RoleArn, _), (Key::WebIdentityTokenFile, _), ..], _) => {
            Ok(Some((Identity::WebToken, web)))
        }
        ([(Key::RoleArn, _), ..], _) => unsupported("role_arn without web_identity_token_file"),
        ([(Key::WebIdentityTokenFile, _), ..], _) => {
            unsupported("web_identity_token_file without role_arn")
        }
        _ if keys.len() == 2 && variables.get("AWS_SESSION_TOKEN").is_some() => Err(format!(
            "AWS_SESSION_TOKEN is set without AWS_ACCESS_KEY_ID, and is not of the AWS profile {name:?}; unset it"
        )),
        (_, [(Key::AccessKeyId, _), (Key::SecretAccessKey, _), ..]) => {
            Ok(Some((Identity::Profile(name.clone()), keys)))
        }
        (_, []) if !profile.is_named => Ok(None),
        _ => Err(format!(
            "the AWS profile {name:?} needs both aws_access_key_id and aws_secret_access_key"
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = "\
[default]
region = home
[profile work]
region = far
services = mine
aws_access_key_id = OLD
aws_secret_access_key = old
aws_session_token = old
[services mine]
s3 =
  endpoint_url = http://127.0.0.1:1/
[profile sso]
sso_session = x
[profile role]
role_arn = arn
source_profile = work
[profile helper]
credential_process = /bin/true
[profile web]
role_arn = arn
web_identity_token_file = /token
[profile bare]
region = far
";

    const CREDENTIALS: &str = "\
[default]
aws_access_key_id = HOME
aws_secret_access_key = s
[work]
aws_access_key_id = WORK
aws_secret_access_key = s
[half]
aws_access_key_id = HALF
";

    /// Builds no client, so nothing is asked of any server.
    fn settings(variables: &str) -> Result<Settings, String> {
        let home = tempfile::tempdir().unwrap();
        fs::create_dir(home.path().join(".aws")).unwrap();
        fs::write(home.path().join(".aws/config"), CONFIG).unwrap();
        fs::write(home.path().join(".aws/credentials"), CREDENTIALS).unwrap();
        let all = format!("HOME={} {variables}", home.path().display());
        let pairs = all.split_whitespace().filter_map(|it| it.split_once('='));
        Settings::new(pairs.map(|(name, value)| (name.into(), value.into())))
    }

    fn summary(variables: &str) -> String {
        let settings = settings(variables).unwrap();
        let value = |key| settings.builder.get_config_value(&key);
        let values = [
            value(Key::AccessKeyId),
            value(Key::Token),
            value(Key::Region),
            settings.endpoint(),
        ];
        values.map(|value| value.unwrap_or("-".into())).join(" ")
    }

    #[test]
    fn variables_come_before_the_credentials_file_and_that_before_the_config() {
        assert_eq!(summary("AWS_ACCESS_KEY_ID= AWS_PROFILE="), "HOME - home -");
        assert_eq!(summary("AWS_PROFILE=work"), "WORK - far http://127.0.0.1:1");
        assert_eq!(
            summary(
                "AWS_PROFILE=work AWS_ACCESS_KEY_ID=OWN AWS_SECRET_ACCESS_KEY=s AWS_DEFAULT_REGION=here AWS_ENDPOINT_URL=https://127.0.0.2"
            ),
            "OWN - here https://127.0.0.2"
        );
        assert_eq!(
            settings("AWS_PROFILE=web").unwrap().identity,
            Identity::WebToken
        );
    }

    #[test]
    fn an_identity_that_cannot_be_used_is_named_and_no_other_takes_its_place() {
        let no_files = "AWS_SHARED_CREDENTIALS_FILE=~/none";
        for (variables, named) in [
            ("AWS_PROFILE=typo", "\"typo\""),
            ("AWS_PROFILE=sso", "sso_session"),
            ("AWS_PROFILE=role", "source_profile"),
            ("AWS_PROFILE=helper", "credential_process"),
            ("AWS_PROFILE=half", "aws_secret_access_key"),
            ("AWS_PROFILE=bare", "aws_access_key_id"),
            ("AWS_ACCESS_KEY_ID=OWN", "AWS_SECRET_ACCESS_KEY"),
            ("AWS_SESSION_TOKEN=stale", "AWS_SESSION_TOKEN"),
            ("AWS_WEB_IDENTITY_TOKEN_FILE=/token", "AWS_ROLE_ARN"),
            ("AWS_SHARED_CREDENTIALS_FILE=~/.aws", ".aws"),
            ("AWS_ENDPOINT=127.0.0.1:1", "https://"),
            (
                &format!("{no_files} AWS_CONTAINER_CREDENTIALS_FULL_URI=x"),
                "TOKEN_FILE",
            ),
            (
                &format!("{no_files} AWS_EC2_METADATA_DISABLED=true"),
                "no AWS credentials",
            ),
        ] {
            let error = settings(variables).err().expect(variables);
            assert!(error.contains(named), "{variables}: {error}");
        }
    }
}
