//! Addresses in `--cluster` that do not lead to the cluster.
//!
//! Other commands use the first address that answers, so a stray one goes unnoticed until its turn comes.

use std::time::Duration;

use futures::future::join_all;
use tenprint_protocol::{
    admin::{ClusterStatus, Problem},
    printable,
};

use super::fetch_status;
use crate::{context::Context, output::note};

const ANSWER_TIME: Duration = Duration::from_secs(2);

/// Adds a problem for each address of another cluster, and warns of those that give no answer.
pub async fn check(context: &Context, status: &mut ClusterStatus) {
    let is_unknown = |address: &&String| status.nodes.iter().all(|node| node.address != **address);
    let ask = |address: &String| {
        let (address, node) = (
            address.clone(),
            context.connect(std::slice::from_ref(address)),
        );
        async move {
            let asked =
                async { anyhow::Ok(fetch_status(&node?.with_patience(Duration::ZERO)).await?) };
            let answer = tokio::time::timeout(ANSWER_TIME, asked).await;
            (
                address,
                answer.unwrap_or_else(|_| Err(anyhow::anyhow!("no answer in time"))),
            )
        }
    };
    for (address, answer) in join_all(context.addresses().iter().filter(is_unknown).map(ask)).await
    {
        match answer {
            // Another name of one of the nodes.
            Ok(other) if other.cluster == status.cluster => {}
            Ok(other) => {
                status.healthy = false;
                status.problems.push(Problem {
                    what: format!(
                        "{address} is in another cluster, {}, so answers depend on which address is asked",
                        other.cluster
                    ),
                    remedy: "give --cluster the addresses of one cluster only".into(),
                });
            }
            Err(error) => note!(
                "warning: {} is in --cluster, but is no node of this cluster: {}",
                printable(&address),
                printable(&error.to_string())
            ),
        }
    }
}
