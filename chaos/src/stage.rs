//! The surroundings of one run.

use std::sync::{Arc, atomic::AtomicBool};

use anyhow::Result;
use tenprint_client::{Certificates, Dialer, Security};
use tenprint_testkit::Sandbox;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use crate::{
    journal::Journal,
    machine::Machine,
    network::Network,
    plan::Plan,
    setup::{Feature, Setup},
    store::Store,
};

/// What all parts of one run share. The fields are dropped in this order.
pub struct Stage {
    pub plan: Plan,
    pub setup: Setup,
    pub journal: Arc<Journal>,
    /// Ends the workloads.
    pub stop: CancellationToken,
    /// The operator has done something after which a repository may ask for a rebuild.
    pub may_need_rebuild: AtomicBool,
    pub runtime: Runtime,
    pub network: Network,
    pub store: Store,
    /// Where the commands run.
    pub clients: Machine,
    pub sandbox: Sandbox,
}

impl Stage {
    pub fn new(plan: &Plan, setup: Setup) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()?;
        let sandbox = Sandbox::new_in(&plan.binary, &plan.scratch);
        if setup.has(Feature::Tls) {
            sandbox.run(["cluster", "certs"]).ok();
        }
        let is_bucket = setup.has(Feature::Bucket);
        Ok(Self {
            plan: plan.clone(),
            setup,
            journal: Arc::default(),
            stop: CancellationToken::new(),
            may_need_rebuild: AtomicBool::new(false),
            network: Network::new(runtime.handle().clone())?,
            runtime,
            store: Store::new(sandbox.path("store"), is_bucket, plan.needs_images())?,
            clients: Machine::new(&sandbox),
            sandbox,
        })
    }

    /// The folder with this holder's certificate. Without TLS it is empty, which a variable takes for unset.
    pub fn certificate(&self, holder: &str) -> String {
        match self.setup.has(Feature::Tls) {
            true => self
                .sandbox
                .path("certs")
                .join(holder)
                .display()
                .to_string(),
            false => String::new(),
        }
    }

    /// Dials as an admin.
    pub fn dialer(&self) -> Result<Dialer> {
        Ok(Dialer::new(match &*self.certificate("admin") {
            "" => Security::Loopback,
            folder => Security::Tls(Certificates::load(std::path::Path::new(folder))?),
        }))
    }
}
