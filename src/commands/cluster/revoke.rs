//! `cluster revoke` and `cluster reinstate`

use std::path::Path;

use anyhow::Context as _;
use serde_json::json;
use tenprint_client::Cluster;
use tenprint_protocol::{
    admin::{AdminReply, AdminRequest, Ruled, Ruling},
    certificates::{Certificates, Holder},
};

use super::{list, wrong_reply};
use crate::{context::Context, output::note};

pub async fn revoke(given: &str, context: &Context) -> anyhow::Result<()> {
    let name = match given.contains('/') {
        true => holder_in(Path::new(given))?.name,
        false => Holder::name_for(given),
    };
    let cluster = context.cluster(None).await?;
    let ruled = rule(&cluster, Ruling::Revoke(name.clone()), context).await?;
    if !ruled.was_known {
        note!(
            "warning: the cluster knows of no backup by {name}; check that this is the whole name of the \
             certificate's folder, such as client-web"
        );
    }
    let leases = ruled.leases_ended;
    let report =
        json!({ "revoked": name, "leases_ended": leases, "unconfirmed": ruled.unconfirmed });
    context.confirm(&report, |out| {
        writeln!(out, "{name} is revoked. Leases ended: {leases}.")
    })
}

pub async fn reinstate(folder: &Path, context: &Context) -> anyhow::Result<()> {
    let Holder {
        name, issued_ms, ..
    } = holder_in(folder)?;
    let ruling = Ruling::Reinstate {
        name: name.clone(),
        issued_ms,
    };
    let ruled = rule(&context.cluster(None).await?, ruling, context).await?;
    let report = json!({ "reinstated": name, "unconfirmed": ruled.unconfirmed });
    context.confirm(&report, |out| {
        writeln!(
            out,
            "{name} is let in with this certificate and later ones. The earlier ones stay revoked."
        )
    })
}

fn holder_in(folder: &Path) -> anyhow::Result<Holder> {
    Certificates::holder_in(folder)
        .context("give the path of a folder that `tenprint cluster certs` has made")
}

/// Makes a ruling, and warns of whatever limits it.
pub async fn rule(cluster: &Cluster, ruling: Ruling, context: &Context) -> anyhow::Result<Ruled> {
    let AdminReply::Ruled(ruled) = cluster.admin(AdminRequest::Rule(ruling)).await? else {
        return Err(wrong_reply());
    };
    if context.flags.certs.is_none() {
        note!(
            "warning: this cluster runs without certificates, so it turns nobody away until it has them"
        );
    }
    if !ruled.unconfirmed.is_empty() {
        note!(
            "warning: nodes {} have not confirmed this. A node that has not heard of it serves no client until it has",
            list(&ruled.unconfirmed)
        );
    }
    Ok(ruled)
}
