//! `cluster forget-host`

use serde_json::json;
use tenprint_protocol::{
    catalogue::{CatalogueReply, CatalogueRequest},
    printable,
};

use super::wrong_reply;
use crate::context::Context;

pub async fn forget(certificate: String, context: &Context) -> anyhow::Result<()> {
    let name = printable(&certificate).into_owned();
    let cluster = context.cluster(None).await?;
    let reply = cluster
        .catalogue(CatalogueRequest::ForgetHost(certificate))
        .await??;
    let CatalogueReply::HostsForgotten(records) = reply else {
        return Err(wrong_reply());
    };
    context.confirm_unless(
        records == 0,
        &json!({ "forgotten": records }),
        |out| match records {
            0 => writeln!(
                out,
                "No host is listed as {name}; the status page has the names, such as client-web."
            ),
            _ => writeln!(
                out,
                "{name} is no longer expected to back up. Its snapshots stay."
            ),
        },
    )
}
