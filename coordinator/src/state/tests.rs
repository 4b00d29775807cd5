use super::*;

fn identity(token: u64, start: u64, address: &str) -> NodeIdentity {
    NodeIdentity {
        token,
        start,
        address: address.into(),
        zone: None,
    }
}

/// Four nodes, and a space whose one range is on the first three.
pub(crate) fn cluster() -> ClusterState {
    let mut state = ClusterState::new(ClusterId(1), Settings::default(), identity(1, 1, "n1"));
    for node in 2..=4 {
        state
            .apply(Command::Join(identity(node, 1, &format!("n{node}"))))
            .unwrap();
    }
    let placement = vec![[1, 2, 3].map(NodeId).into()];
    state
        .apply(Command::CreateSpace {
            name: "default".into(),
            placement,
        })
        .unwrap();
    state
}

#[test]
fn a_wiped_node_replaces_its_old_self_under_a_new_id() {
    let mut state = cluster();
    for _ in 0..2 {
        state.apply(Command::Join(identity(99, 1, "n2"))).unwrap();
    }
    assert_eq!(state.node_with_token(99), Some(NodeId(5)));
    assert_eq!(state.nodes[&NodeId(2)].standing, Standing::Replaced);
    state
        .apply(Command::Join(identity(2, 2, "elsewhere")))
        .unwrap();
    assert_eq!(state.nodes[&NodeId(2)].standing, Standing::Active);
}

#[test]
fn a_cancelled_move_ends_only_once_the_learner_is_gone() {
    let (mut state, id) = (cluster(), RangeId(1));
    let start = Command::StartMove {
        range: id,
        from: Some(NodeId(1)),
        to: Some(NodeId(4)),
        pin: false,
    };
    state.apply(start).unwrap();
    state.apply(Command::CancelMove(id)).unwrap();
    let mut range = state.ranges[&id].descriptor.clone();
    range.learners.insert(ReplicaId::first(NodeId(4)));
    state.apply(Command::FinishMove(range.clone())).unwrap();
    assert!(state.moves.contains_key(&id));
    range.learners.clear();
    state.apply(Command::FinishMove(range)).unwrap();
    assert!(state.moves.is_empty());
}

#[test]
fn a_refused_command_changes_nothing() {
    let mut state = cluster();
    let refused = [
        Command::Set(vec![Setting::Ranges(2), Setting::Replicas(0)]),
        Command::StartMove {
            range: RangeId(1),
            from: Some(NodeId(4)),
            to: None,
            pin: true,
        },
        Command::StartMove {
            range: RangeId(1),
            from: Some(NodeId(1)),
            to: Some(NodeId(2)),
            pin: true,
        },
        Command::PrepareSplit(RangeId::COORDINATOR),
        Command::Drain(NodeId(9)),
    ];
    for command in refused {
        assert!(state.apply(command).is_err());
    }
    assert_eq!(state, cluster());
    assert_eq!(
        serde_json::from_value::<ClusterState>(serde_json::to_value(&state).unwrap()).unwrap(),
        state
    );
}

#[test]
fn a_repeated_recovery_does_not_empty_a_range_again() {
    let (mut state, id) = (cluster(), RangeId(1));
    let replica = ReplicaId {
        node: NodeId(4),
        since: crate::descriptor::Version::new(1001, 1),
    };
    let recover = Command::Recover {
        lost: Vec::new(),
        empty: vec![(id, replica)],
    };
    state.apply(recover.clone()).unwrap();
    let restarted = state.ranges[&id].descriptor.clone();
    assert!(state.ranges[&id].fresh && restarted.voters == [replica].into());
    state
        .apply(Command::Describe(vec![restarted.clone()]))
        .unwrap();
    state.apply(recover).unwrap();
    assert_eq!(state.ranges[&id], RangeRecord::new(restarted));
}
