//! When a client rolls, and how far.

use futures::FutureExt;
use tenprint_protocol::{Advice, Claim, Wait};

use super::*;

const BYTES: usize = 1 << 20;
const LAP: Duration = Duration::from_secs(5);
const QUICK: Duration = Duration::from_millis(1);

fn lookahead(disk_bound: bool, answers: Claim) -> Lookahead {
    let lap_ms = LAP.as_millis() as u32;
    let lookahead = Lookahead::new(BYTES as u64, move || Advice { disk_bound, lap_ms });
    lookahead.note(&[answers; 100]);
    lookahead
}

/// A ticket for the whole lookahead, if there is one at once.
fn admit(lookahead: &Lookahead, source: Source) -> Option<Ticket> {
    lookahead.admit(BYTES, 16, source).now_or_never().flatten()
}

#[test]
fn it_rolls_over_stored_data_or_slow_answers_when_the_disk_is_the_bound() {
    for (disk_bound, answers, took, rolls) in [
        (true, Claim::Present(1), QUICK, true),
        (true, Claim::Yours, LAP, true),
        (true, Claim::Yours, QUICK, false),
        (false, Claim::Present(1), LAP, false),
    ] {
        let lookahead = lookahead(disk_bound, answers);
        let first = admit(&lookahead, Source::Rereadable).unwrap();
        lookahead.review(took, took);
        assert!(first.holds_bytes() && lookahead.wait() == Wait::Short);

        let mut second = Box::pin(lookahead.admit(BYTES, 16, Source::Rereadable));
        assert!((&mut second).now_or_never().is_none());
        lookahead.review(took, took);
        let second = second.now_or_never().flatten();
        assert_eq!(second.map(|it| it.holds_bytes()), rolls.then_some(false));
        assert!(admit(&lookahead, Source::Once).is_none());
    }
}

#[test]
fn it_stops_two_laps_ahead_and_closing_ends_the_wait() {
    let lookahead = lookahead(true, Claim::Present(1));
    (0..2).for_each(|_| drop(admit(&lookahead, Source::Rereadable)));
    lookahead.review(LAP, 2 * LAP);
    assert!(admit(&lookahead, Source::Rereadable).is_some());
    lookahead.review(LAP, 2 * LAP + QUICK);
    let mut waiting = Box::pin(lookahead.admit(1, 1, Source::Rereadable));
    assert!((&mut waiting).now_or_never().is_none());
    assert!(admit(&lookahead, Source::Once).unwrap().holds_bytes());
    lookahead.close();
    assert!(waiting.now_or_never().unwrap().is_none());
}

#[tokio::test]
async fn windows_come_back_in_order_and_only_rolled_ones_wait_long() {
    let lookahead = lookahead(true, Claim::Present(1));
    let mut windows = Windows::new(lookahead.clone());
    let (go, went) = tokio::sync::oneshot::channel();
    windows.add([1], admit(&lookahead, Source::Rereadable).unwrap());
    assert!(admit(&lookahead, Source::Rereadable).is_none());
    assert!(windows.is_due());
    assert!(windows.ask(|window| went.map(move |_| (window.items, window.wait))));

    windows.add([2, 3], admit(&lookahead, Source::Rereadable).unwrap());
    assert!(windows.ask(|window| async move {
        go.send(()).unwrap();
        (window.items, window.wait)
    }));
    assert_eq!(windows.next().await, Some((vec![1], Wait::Short)));
    assert_eq!(windows.next().await, Some((vec![2, 3], Wait::Long)));
    assert!(windows.is_empty());
}

#[tokio::test(start_paused = true)]
async fn an_index_that_is_behind_gets_the_whole_lookahead_in_three_requests() {
    const STEPS: usize = 16;
    let lookahead = lookahead(false, Claim::Present(1));
    let (mut windows, mut sizes) = (Windows::<(), ()>::new(lookahead.clone()), Vec::new());
    for _ in 0..2 * STEPS {
        let ticket = lookahead.admit(BYTES / STEPS, 1, Source::Rereadable);
        if let Some(Some(ticket)) = ticket.now_or_never() {
            windows.add([()], ticket);
        }
        tokio::time::advance(TICK).await;
        if windows.is_due() {
            windows.ask(|window| {
                sizes.push(window.items.len());
                std::future::pending().map(move |()| drop(window))
            });
        }
    }
    assert_eq!(sizes, [1, 2, 13]);
}
