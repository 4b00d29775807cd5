//! Clients' requests for the coordinator, at whichever node was asked.

use std::sync::Arc;

use tenprint_protocol::{
    Refusal, SpaceRoutes,
    admin::{AdminReply, AdminRequest},
    catalogue::{CatalogueError, CatalogueReply, CatalogueRequest},
    check_name,
};

use super::{forward, init, recover, routing};
use crate::{
    host::Host,
    messages::{Request, Response, mismatch},
};

pub(crate) async fn routes(
    host: &Arc<Host>,
    space: String,
    create: bool,
) -> Result<SpaceRoutes, Refusal> {
    check_name("space", &space)?;
    match forward::ask(
        host,
        Request::Routes {
            space: space.clone(),
            create,
        },
    )
    .await
    {
        Ok(Response::Routes(routes)) => {
            host.contact.routes.lock().insert(space, routes.clone());
            Ok(routes)
        }
        Ok(_) => Err(mismatch()),
        Err(refusal) if refusal.is_passing() => {
            let remembered = host.contact.routes.lock().get(&space).cloned();
            routing::routes_from_replica(host, &space)
                .or(remembered)
                .ok_or(refusal)
        }
        Err(refusal) => {
            host.contact.routes.lock().remove(&space);
            Err(refusal)
        }
    }
}

pub(crate) async fn catalogue(
    host: &Arc<Host>,
    request: CatalogueRequest,
) -> Result<Result<CatalogueReply, CatalogueError>, Refusal> {
    match forward::ask(host, Request::Catalogue(request)).await? {
        Response::Catalogue(reply) => Ok(reply),
        _ => Err(mismatch()),
    }
}

pub(crate) async fn admin(host: &Arc<Host>, request: AdminRequest) -> Result<AdminReply, Refusal> {
    match request {
        AdminRequest::Init(changes) => init::init(host, &changes).await.map(|()| AdminReply::Done),
        AdminRequest::Recover { confirmed: false } => {
            recover::list(host).await.map(AdminReply::Recovery)
        }
        AdminRequest::Recover { confirmed: true } => {
            recover::recover(host, None).await.map(AdminReply::Recovery)
        }
        AdminRequest::RecoverListed(listed) => recover::recover(host, Some(listed))
            .await
            .map(AdminReply::Recovery),
        AdminRequest::Overview => Ok(AdminReply::Overview(forward::overview(host).await?.into())),
        request => forward::ask_admin(host, request).await,
    }
}
