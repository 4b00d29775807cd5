//! Every stated limit. Input past one of them is refused.

use std::time::Duration;

/// The newest wire version that this build speaks.
///
/// It is also the newest cluster version that it runs, and the newest format of a
/// node's folder that it reads: a release that changes one raises all three.
pub const WIRE_VERSION: u16 = 2;

/// The version of Tenprint 0.1.0, at which every cluster and every node's folder begins.
pub const FIRST_VERSION: u16 = 1;

/// The largest message, in bytes.
pub const FRAME_BYTES: usize = 16 << 20;

/// The most fingerprints in one request. The client library cuts larger batches.
pub const BATCH_KEYS: usize = 1 << 18;

/// The most ranges that one request names. The client library cuts larger requests.
pub const PARTS: usize = 256;

/// The most connections that a node serves at once.
pub const CONNECTIONS: usize = 8192;

/// The most connections from other nodes, on top of [`CONNECTIONS`].
pub const PEER_CONNECTIONS: usize = 4096;

/// The most callers that have yet to finish their handshake. One more drops the oldest.
pub const GREETINGS: usize = 4096;

/// The most requests that a node works on for one connection. Further ones wait.
pub const REQUESTS_PER_CONNECTION: usize = 256;

/// The most that a node holds of all clients' requests and answers, and again of
/// other nodes'. Further requests wait unread. A node with little memory holds less for clients.
pub const IN_FLIGHT_BYTES: usize = 256 << 20;

/// The most of [`IN_FLIGHT_BYTES`] that one connection holds.
pub const IN_FLIGHT_BYTES_PER_CONNECTION: usize = 32 << 20;

/// A node closes a connection that stands still for this long in the middle of a message.
pub const STALL_TIME: Duration = Duration::from_secs(20);

/// A message that trickles slower than this counts as standing still.
pub const LEAST_BYTES_PER_SECOND: usize = 8 << 10;

/// A node closes a connection that has had no request open for this long.
pub const IDLE_TIME: Duration = Duration::from_secs(600);

/// The longest file of certificates or a key.
pub const CERTIFICATE_FILE_BYTES: u64 = 1 << 20;

/// The longest that a node works on one request, whatever the client asks for.
pub const REQUEST_TIME: Duration = Duration::from_secs(600);

/// How long dialling and the handshake may take.
pub const HANDSHAKE_TIME: Duration = Duration::from_secs(5);

/// How long after its first attempt a write may be sent again.
pub const WRITE_RETRY_TIME: Duration = Duration::from_secs(300);

/// How long a range remembers a silent writer, so that its retries take effect once.
pub const WRITER_MEMORY_TIME: Duration = Duration::from_secs(1800);

/// How long claims outlive their owner's last word to their node.
pub const CLAIM_TIME: Duration = Duration::from_secs(5);

/// The longest that a node holds a request which waits for other leases' claims.
pub const CLAIM_WAIT_TIME: Duration = Duration::from_secs(2);

/// The most claims that one range holds. Past it, claims are granted but not recorded.
pub const CLAIMS_PER_RANGE: usize = 1 << 19;

/// The longest name of a space or zone, in bytes.
pub const NAME_BYTES: usize = 128;

/// The most spaces in a cluster.
pub const SPACES: usize = 4096;

/// The most ranges that a new space starts with.
pub const INITIAL_RANGES: u32 = 1024;

/// The most replicas of a range.
pub const REPLICAS: u32 = 7;

/// The most hosts whose last backups a cluster keeps. Each repository of a host counts.
pub const HOSTS: usize = 16_384;

/// The most open leases on one repository.
pub const LEASES_PER_REPOSITORY: usize = 16_384;

/// The most snapshots in one repository.
pub const SNAPSHOTS_PER_REPOSITORY: usize = 500_000;

/// The most parents that one lease pins.
pub const PINS_PER_LEASE: usize = 16;

/// The longest that a killed prune, check or rebuild keeps the next one out.
pub const EXCLUSIVE_LEASE_TIME: Duration = Duration::from_secs(60);

/// The most repositories and spaces that one certificate's scope names.
pub const SCOPE_ITEMS: usize = 16;

/// A longer name on a certificate is cut to this many characters.
pub const CERTIFICATE_NAME_CHARACTERS: usize = 64;

/// The most open leases of one scoped certificate on one repository.
pub const LEASES_PER_CERTIFICATE: usize = 64;

/// The most leases that one scoped certificate opens on one repository in a day.
pub const DAILY_LEASES_PER_CERTIFICATE: usize = 20_000;

/// The most container ids that one scoped certificate is granted in one repository in a day.
pub const DAILY_IDS_PER_CERTIFICATE: usize = 1 << 26;

/// The most lapsed leases of one repository whose owners are remembered.
pub const LAPSED_LEASES: usize = 4096;

/// The most names that a cluster has ever revoked.
pub const REVOCATIONS: usize = 16_384;

/// How long a node serves holders of certificates after it last asked the coordinator which are revoked.
pub const REVOCATION_TIME: Duration = Duration::from_millis(2500);
