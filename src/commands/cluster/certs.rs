//! `cluster certs`

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::{anyhow, bail};
use jiff::Timestamp;
use serde::Serialize;
use tenprint_protocol::{
    certificates::{Authority, Certificates, Role},
    printable,
};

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

    /// How long the certificates last
    #[arg(long, value_name = "DURATION", default_value = "730d", value_parser = parse_duration)]
    valid_for: Duration,

    /// Replace the certificates that exist, and their keys
    #[arg(long)]
    renew: bool,
}

#[derive(Serialize)]
struct Outcome {
    folder: String,
    role: String,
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
    let authority = Authority::open_or_create(&args.dir)?;
    let (mut outcomes, mut is_cut_short) = (Vec::new(), false);
    for (role, holder) in holders {
        let mut expires = None;
        if args.renew || !authority.has_issued(&holder) {
            let time = authority.issue(role, &holder, wanted)?;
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
        [outcome.folder.clone(), outcome.role.clone(), expires]
    };
    context.confirm(&outcomes, |out| {
        table(
            out,
            &["FOLDER", "ROLE", "EXPIRES"],
            outcomes.iter().map(row),
        )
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
