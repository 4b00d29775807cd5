use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Anomaly::*, *};
use crate::history::{
    Call, Item, Outcome,
    Request::{self, *},
};

fn call(began_us: u64, ended_us: u64, request: Request, answer: Option<u64>) -> Call {
    let items = vec![Item {
        key: 7,
        request,
        answer,
    }];
    Call {
        client: 0,
        began_us,
        ended_us,
        outcome: Outcome::Answered,
        items,
    }
}

fn unanswered(began_us: u64, request: Request, outcome: Outcome) -> Call {
    Call {
        outcome,
        ..call(began_us, began_us + 1, request, None)
    }
}

fn unknown(began_us: u64, request: Request) -> Call {
    unanswered(began_us, request, Outcome::Unknown)
}

fn verdict(calls: &[Call]) -> Option<Anomaly> {
    check_history(calls)
        .first()
        .map(|violation| violation.anomaly)
}

#[test]
fn each_kind_of_anomaly_is_rejected_by_name() {
    let won = || call(0, 1, Insert(1), None);
    let saw = |at, answer| call(at, at + 1, Query, answer);
    let histories = [
        (LostInsert, vec![won(), saw(2, None)]),
        (
            LostInsert,
            vec![unknown(0, Insert(1)), saw(2, Some(1)), saw(4, None)],
        ),
        (
            LostInsert,
            vec![won(), unknown(2, RemoveIf(9)), saw(4, None)],
        ),
        (StaleMiss, vec![won(), saw(2, None), saw(4, Some(1))]),
        (
            StaleValue,
            vec![won(), call(2, 3, Remove, Some(1)), saw(4, Some(1))],
        ),
        (Phantom, vec![won(), saw(2, Some(9))]),
        (Phantom, vec![saw(0, Some(1)), call(2, 3, Insert(1), None)]),
        (
            Phantom,
            vec![won(), call(2, 3, Insert(2), Some(1)), saw(4, Some(2))],
        ),
        (
            Phantom,
            vec![unanswered(0, Insert(1), Outcome::Failed), saw(2, Some(1))],
        ),
        // A retry that is applied twice finds its own entry.
        (Phantom, vec![call(0, 1, Insert(1), Some(1))]),
        (SecondWinner, vec![won(), call(0, 2, Insert(2), None)]),
    ];
    for (anomaly, calls) in histories {
        assert_eq!(verdict(&calls), Some(anomaly), "{calls:?}");
    }
}

#[test]
fn an_unknown_write_takes_effect_late_or_never_but_only_once() {
    let mut calls = vec![
        unknown(0, Insert(1)),
        unknown(0, Insert(2)),
        unknown(0, Remove),
        call(10, 11, Query, None),
        call(12, 13, Query, Some(1)),
        call(14, 15, Insert(3), None),
    ];
    assert_eq!(verdict(&calls), None);
    calls.push(call(16, 17, Query, None));
    assert_eq!(verdict(&calls), Some(LostInsert));
}

/// Tries every order, with none of the checker's short cuts.
fn has_an_order(calls: &[Call], value: Option<u64>) -> bool {
    let is_answered = |call: &Call| call.outcome == Outcome::Answered;
    let Some(first_end) = calls
        .iter()
        .filter(|call| is_answered(call))
        .map(|call| call.ended_us)
        .min()
    else {
        return true;
    };
    (0..calls.len()).any(|place| {
        let mut rest = calls.to_vec();
        let next = rest.remove(place);
        let Item {
            request, answer, ..
        } = next.items[0];
        let after = match request {
            Insert(new) if value.is_none() => Some(new),
            Remove => None,
            RemoveIf(wanted) if value == Some(wanted) => None,
            _ => value,
        };
        next.began_us <= first_end
            && (!is_answered(&next) || answer == value)
            && has_an_order(&rest, after)
    })
}

#[test]
fn the_search_agrees_with_trying_every_order() {
    const CALLS: u64 = 6;
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut verdicts = [0; 2];
    for _ in 0..20_000 {
        let mut draw = |number| {
            let (began_us, value) = (random.random_range(0..12), random.random_range(0..3));
            let requests = [
                Insert(number),
                Insert(number),
                Query,
                Remove,
                RemoveIf(value),
            ];
            let request = requests[random.random_range(0..if number < 3 { 2 } else { 5 })];
            if random.random_bool(0.35) {
                return unknown(began_us, request);
            }
            let answer = random.random_bool(0.4).then_some(value);
            call(
                began_us,
                began_us + random.random_range(0..6),
                request,
                answer,
            )
        };
        let calls = Vec::from_iter((0..CALLS).map(&mut draw));
        let is_linearizable = has_an_order(&calls, None);
        assert_eq!(verdict(&calls).is_none(), is_linearizable, "{calls:#?}");
        verdicts[usize::from(is_linearizable)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 1000), "{verdicts:?}");
}

#[test]
fn gaps_and_overlaps_between_ranges_are_rejected() {
    assert_eq!(check_tiling(0, vec![(5, None), (0, Some(5))]), Ok(()));
    for ranges in [
        vec![],
        vec![(1, None)],
        vec![(0, Some(5))],
        vec![(0, Some(4)), (5, None)],
        vec![(0, Some(6)), (5, None)],
        vec![(0, None), (5, None)],
        vec![(0, Some(5)), (5, Some(5)), (5, None)],
    ] {
        assert!(check_tiling(0, ranges.clone()).is_err(), "{ranges:?}");
    }
}

#[test]
fn changed_missing_and_extra_files_are_rejected() {
    let files = |files: &[(&str, &str)]| {
        Files::from_iter(files.iter().map(|&(name, text)| (name.into(), text.into())))
    };
    let source = files(&[("a", "1")]);
    assert_eq!(check_files(&source, &source), Ok(()));
    for found in [&[("a", "2")][..], &[], &[("a", "1"), ("b", "")]] {
        assert!(check_files(&source, &files(found)).is_err(), "{found:?}");
    }
}
