//! `cluster certs`

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{anyhow, bail};
use jiff::Timestamp;
use serde::Serialize;
use tenprint_protocol::{
    certificates::{Authority, Certificates, Role, Scope},
    printable,
};
use tenprint_repository::RepositoryId;

use crate::{
    context::Context,
    exit::Exit,
    output::{note, table},
    units::parse_duration,
};

const NAME_BYTES: usize = 56;

const EXAMPLES: &str = "\
With no names, it makes the folders node, admin and client, which any number may share.
Give each machine its folder, as --certs. Keep ca.key to yourself.

Examples:
  tenprint cluster certs --dir certs
  tenprint cluster certs --dir certs --node n1,n2,n3 --admin ops --client web,db
  tenprint cluster certs --dir certs --client web,db --repository 8c1f07d2a95b4e6380d4f1a27c3e59b6
  tenprint cluster certs --dir certs --node n1 --renew";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The authority's folder. The first use makes it
    #[arg(long, value_name = "DIR", default_value = "certs")]
    dir: PathBuf,

    /// Make the folder node-NAME, for a node
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = parse_name)]
    node: Vec<String>,

    /// Make admin-NAME, which may also forget, prune and manage the cluster
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = parse_name)]
    admin: Vec<String>,

    /// Make client-NAME, which may query and back up
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = parse_name)]
    client: Vec<String>,

    /// Limit the clients to the repository with this id, which `init` prints
    #[arg(long, value_name = "ID,...", value_delimiter = ',', requires = "client", value_parser = parse_repository)]
    repository: Vec<RepositoryId>,

    /// Limit the clients to this space of `tenprint index`; may be repeated
    #[arg(long, value_name = "NAME", requires = "client")]
    space: Vec<String>,

    /// How long the certificates last
    #[arg(long, value_name = "DURATION", default_value = "730d", value_parser = parse_duration)]
    valid_for: Duration,

    /// Replace the certificates that exist, and their keys. They keep their scope, unless another is given
    #[arg(long)]
    renew: bool,
}

#[derive(Serialize)]
struct Outcome {
    folder: String,
    role: String,
    /// `None` if it is good everywhere.
    scope: Option<Scope>,
    /// False if the folder had a certificate already, which was left alone.
    issued: bool,
    /// Of a certificate that was issued.
    expires: Option<Timestamp>,
}

pub fn run(args: Args, context: &Context) -> anyhow::Result<()> {
    let named = [
        (Role::Node, &args.node),
        (Role::Admin, &args.admin),
        (Role::Client, &args.client),
    ];
    let mut holders = Vec::new();
    for (role, names) in named {
        holders.extend(names.iter().map(|name| (role, format!("{role}-{name}"))));
    }
    if holders.is_empty() {
        holders.extend(named.map(|(role, _)| (role, role.to_string())));
    }
    let wanted = SystemTime::now().checked_add(args.valid_for);
    let Some(wanted) = wanted.filter(|_| args.valid_for >= Duration::from_secs(1)) else {
        return Err(Exit::Usage.because(anyhow!("--valid-for must be from a second to some years")));
    };
    let given = args.scope()?;
    let authority = Authority::open_or_create(&args.dir)?;
    let mut planned = Vec::new();
    for (role, holder) in holders {
        let scope = match role {
            Role::Client => args.scope_for(&authority, &holder, given.as_ref())?,
            Role::Admin | Role::Node => None,
        };
        planned.push((role, holder, scope));
    }
    let (mut outcomes, mut is_cut_short) = (Vec::new(), false);
    for (role, holder, scope) in planned {
        let mut expires = None;
        if args.renew || !authority.has_issued(&holder) {
            let time = match &scope {
                Some(scope) => authority.issue_scoped(scope, &holder, wanted)?,
                None => authority.issue(role, &holder, wanted)?,
            };
            is_cut_short |= time < wanted;
            expires = Some(Timestamp::from_second(
                Timestamp::try_from(time)?.as_second(),
            )?);
        }
        let folder = args.dir.join(holder);
        match Certificates::load(&folder).and_then(|loaded| loaded.check(role)) {
            Err(error) if expires.is_some() => bail!("the new certificate is of no use: {error}"),
            Err(error) => note!(
                "warning: a certificate that is kept is of no use: {}",
                printable(&error.to_string())
            ),
            Ok(()) => {}
        }
        outcomes.push(Outcome {
            folder: folder.display().to_string(),
            role: role.to_string(),
            scope,
            issued: expires.is_some(),
            expires,
        });
    }
    if is_cut_short {
        note!(
            "warning: the certificates end sooner than --valid-for asks, because the authority does; to go past that, make a new authority in an empty folder"
        );
    }
    let row = |outcome: &Outcome| {
        let kept = "as before; --renew replaces it".into();
        let expires = outcome.expires.map_or(kept, |time| time.to_string());
        let role = match &outcome.scope {
            Some(scope) => format!("{} of {scope}", outcome.role),
            None => outcome.role.clone(),
        };
        [outcome.folder.clone(), role, expires]
    };
    context.confirm(&outcomes, |out| {
        table(
            out,
            &["FOLDER", "ROLE", "EXPIRES"],
            outcomes.iter().map(row),
        )
    })
}

impl Args {
    fn scope(&self) -> anyhow::Result<Option<Scope>> {
        let scope = Scope {
            repositories: self.repository.iter().map(ToString::to_string).collect(),
            spaces: self.space.iter().cloned().collect(),
        };
        if scope == Scope::default() {
            return Ok(None);
        }
        scope
            .check()
            .map_err(|refusal| Exit::Usage.because(refusal))?;
        Ok(Some(scope))
    }

    /// The scope that a client's folder will have. It never ends up wider than the user believes.
    fn scope_for(
        &self,
        authority: &Authority,
        holder: &str,
        given: Option<&Scope>,
    ) -> anyhow::Result<Option<Scope>> {
        if !authority.has_issued(holder) || self.renew && given.is_some() {
            return Ok(given.cloned());
        }
        let folder = self.dir.join(holder);
        let kept = match Certificates::holder_in(&folder) {
            Ok(found) => found.scope,
            Err(_) if !self.renew && given.is_none() => None,
            Err(error) => {
                bail!("cannot tell which scope it has: {error}; delete the folder to make it anew")
            }
        };
        if given.is_some_and(|given| Some(given) != kept.as_ref()) {
            bail!(
                "{} has a certificate with another scope, or none, so nothing was changed; give --renew to replace it",
                folder.display()
            );
        }
        Ok(kept)
    }
}

fn parse_repository(id: &str) -> Result<RepositoryId, &'static str> {
    id.parse().map_err(|_| {
        "a repository's id is 32 hexadecimal digits; `init` prints it, and it is in the repository's file `config`"
    })
}

fn parse_name(name: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte);
    if (1..=NAME_BYTES).contains(&name.len()) && name.bytes().all(is_plain) {
        return Ok(name.into());
    }
    Err(format!(
        "a name is up to {NAME_BYTES} letters, digits and any of . _ - @"
    ))
}
