//! A tarpc client that dials again after its connection breaks.

use std::{
    error::Error,
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};
use tarpc::{
    RequestName,
    client::{Channel, Config, RpcError},
    context::Context,
};
use tokio::{sync::Mutex, task::JoinHandle};

use super::{Dialer, Service, TransportError, frames};
use crate::limits;

/// Why a call has no answer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// There was no connection, so the request was not sent.
    #[error(transparent)]
    Dial(#[from] TransportError),
    /// The request may or may not have taken effect.
    #[error("no answer in time")]
    TimedOut,
    /// The request may or may not have taken effect.
    #[error("the connection broke: {0}")]
    Broken(String),
}

/// One connection to one node, made when first needed. Calls share it.
pub struct Link<Req, Resp> {
    dialer: Dialer,
    address: String,
    service: Service,
    open: Mutex<Option<Open<Req, Resp>>>,
}

struct Open<Req, Resp> {
    channel: Channel<Req, Resp>,
    version: u16,
    dispatch: JoinHandle<()>,
}

impl<Req, Resp> Link<Req, Resp>
where
    Req: Serialize + RequestName + Send + 'static,
    Resp: DeserializeOwned + Send + 'static,
{
    /// Dials nothing yet.
    pub fn new(dialer: Dialer, address: String, service: Service) -> Self {
        Self {
            dialer,
            address,
            service,
            open: Mutex::new(None),
        }
    }

    /// The node's address.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Makes one call with a generated client `C`, within `time`, dialling included.
    ///
    /// ```no_run
    /// # use tenprint_protocol::{IndexClient, transport::*};
    /// # async fn example() -> Result<(), CallError> {
    /// let link = Link::new(Dialer::loopback(), "127.0.0.1:7400".into(), Service::Index);
    /// let routes = |client: IndexClient, context| async move {
    ///     client.routes(context, "default".into(), false).await
    /// };
    /// let answer = link.call(std::time::Duration::from_secs(5), routes).await?;
    /// # Ok(()) }
    /// ```
    pub fn call<C, T, F>(
        &self,
        time: Duration,
        call: impl FnOnce(C, Context) -> F,
    ) -> impl Future<Output = Result<T, CallError>>
    where
        C: From<Channel<Req, Resp>>,
        F: Future<Output = Result<T, RpcError>>,
    {
        self.call_versioned(time, |client, context, _| call(client, context))
    }

    /// Like [`call`](Self::call), but `call` is also given the connection's wire version.
    ///
    /// A node closes the connection on a request that it does not know, so
    /// whoever sends one that not every version has must look at this first.
    pub async fn call_versioned<C, T, F>(
        &self,
        time: Duration,
        call: impl FnOnce(C, Context, u16) -> F,
    ) -> Result<T, CallError>
    where
        C: From<Channel<Req, Resp>>,
        F: Future<Output = Result<T, RpcError>>,
    {
        let context = context(time);
        let deadline = context.deadline.into();
        let channel = tokio::time::timeout_at(deadline, self.channel()).await;
        let (channel, version) = channel.map_err(|_| CallError::TimedOut)??;
        match tokio::time::timeout_at(deadline, call(channel.into(), context, version)).await {
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(RpcError::DeadlineExceeded)) | Err(_) => {
                // The other end may be gone without a word. Calls under way keep
                // the old connection, which closes after the last of them.
                if let Ok(mut open) = self.open.try_lock() {
                    *open = None;
                }
                Err(CallError::TimedOut)
            }
            Ok(Err(error)) => Err(CallError::Broken(causes(&error))),
        }
    }

    async fn channel(&self) -> Result<(Channel<Req, Resp>, u16), TransportError> {
        let mut open = self.open.lock().await;
        if let Some(open) = open.as_ref().filter(|open| !open.dispatch.is_finished()) {
            return Ok((open.channel.clone(), open.version));
        }
        let (connection, version) = self.dialer.negotiate(&self.address, self.service).await?;
        let mut config = Config::default();
        config.max_in_flight_requests = limits::REQUESTS_PER_CONNECTION / 2;
        let client = tarpc::client::new(config, frames::client_end(connection));
        let dispatch = tokio::spawn(async move {
            if let Err(error) = client.dispatch.await {
                tracing::debug!("connection closed: {}", causes(&error));
            }
        });
        *open = Some(Open {
            channel: client.client.clone(),
            version,
            dispatch,
        });
        Ok((client.client, version))
    }
}

pub(super) fn context(time: Duration) -> Context {
    let mut context = Context::current();
    context.deadline = Instant::now() + time;
    context
}

/// tarpc's own messages say little, and their sources say the rest.
pub(super) fn causes(error: &(dyn Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |&error| error.source());
    chain.last().map(ToString::to_string).unwrap_or_default()
}
