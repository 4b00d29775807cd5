//! Children that cannot outlive this process.

use std::{
    io,
    process::{Child, Command},
    sync::{
        LazyLock,
        mpsc::{SyncSender, sync_channel},
    },
};

type Request = (Command, SyncSender<io::Result<Child>>);

/// The kernel kills a child when the *thread* that started it ends, so all are
/// started from one thread that never does.
static SPAWNER: LazyLock<SyncSender<Request>> = LazyLock::new(|| {
    let (requests, queue) = sync_channel::<Request>(0);
    std::thread::spawn(move || {
        for (mut command, reply) in queue {
            reply.send(command.spawn()).ok();
        }
    });
    requests
});

pub(crate) fn spawn(mut command: Command) -> Child {
    command.env("TENPRINT_DIE_WITH_PARENT", std::process::id().to_string());
    let program = command.get_program().to_owned();
    let (reply, answer) = sync_channel(1);
    SPAWNER
        .send((command, reply))
        .expect("the spawning thread never ends");
    let child = answer.recv().expect("the spawning thread always answers");
    child.unwrap_or_else(|error| panic!("cannot start {program:?}: {error}"))
}
