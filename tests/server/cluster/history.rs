//! What the clients of a fault test were told, and the rules that this must obey.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

/// A producer, its sequence number, and how much padding came with them.
pub type Message = (usize, u64, usize);
/// The offset that a conditional append expected, and a number that no other attempt has.
pub type Attempt = (String, u64);

/// What an answer said of a stream.
#[derive(Clone, Debug)]
pub struct Observation {
    pub asked_at: Instant,
    pub answered_at: Instant,
    pub tail: String,
    pub is_closed: bool,
}

#[derive(Clone, Default)]
pub struct History {
    /// The stream of each producer, and its acknowledged appends in order.
    pub acknowledged: BTreeMap<usize, (String, Vec<Message>)>,
    pub observations: BTreeMap<String, Vec<Observation>>,
    /// All that each live reader saw of a stream.
    pub followed: Vec<(String, Vec<Message>)>,
    /// The conditional appends that got a definite answer, and whether they won.
    pub attempts: Vec<(Attempt, bool)>,
    /// The generation of each claim that succeeded.
    pub claims: Vec<u64>,
    /// What the streams held in the end.
    pub contents: BTreeMap<String, Vec<Message>>,
    pub stored_attempts: Vec<Attempt>,
}

fn require(holds: bool, violation: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(violation()) }
}

impl History {
    pub fn check(&self) -> Result<(), String> {
        for (producer, (stream, sent)) in &self.acknowledged {
            let stored = self.contents[stream].iter().filter(|message| message.0 == *producer);
            require(stored.eq(sent), || format!("the appends of producer {producer} are not there once and in order"))?;
        }
        for (stream, seen) in &self.followed {
            require(*seen == self.contents[stream], || format!("a live reader of {stream} saw something else"))?;
        }
        for (stream, observations) in &self.observations {
            check_order(observations).map_err(|violation| format!("{stream} {violation}"))?;
        }
        let stored: BTreeSet<_> = self.stored_attempts.iter().collect();
        let offsets: BTreeSet<_> = stored.iter().map(|(offset, _)| offset).collect();
        require(offsets.len() == self.stored_attempts.len(), || "a conditional append has two winners".into())?;
        for (attempt, has_won) in &self.attempts {
            require(stored.contains(attempt) == *has_won, || format!("the answer to {attempt:?} was false"))?;
        }
        require(BTreeSet::from_iter(&self.claims).len() == self.claims.len(), || "a claim has two winners".into())
    }
}

/// Each request must see at least what any other had been told before it was sent.
fn check_order(observations: &[Observation]) -> Result<(), String> {
    let (mut by_start, mut by_end): (Vec<_>, Vec<_>) = (observations.iter().collect(), observations.iter().collect());
    by_start.sort_by_key(|it| it.asked_at);
    by_end.sort_by_key(|it| it.answered_at);
    let (mut ended, mut tail, mut was_closed) = (by_end.into_iter().peekable(), "", false);
    for later in by_start {
        while let Some(earlier) = ended.next_if(|earlier| earlier.answered_at < later.asked_at) {
            (tail, was_closed) = (tail.max(earlier.tail.as_str()), was_closed || earlier.is_closed);
        }
        require(*later.tail >= *tail, || format!("went back from {tail} to {}", later.tail))?;
        require(!was_closed || (later.is_closed && later.tail == tail), || format!("did not stay closed at {tail}"))?;
    }
    Ok(())
}

#[test]
fn the_checker_finds_each_kind_of_violation() {
    let (start, sent) = (Instant::now(), vec![(0, 0, 0), (0, 1, 0)]);
    let observe = |(second, tail, is_closed): (u64, &str, bool)| {
        let asked_at = start + Duration::from_secs(second);
        Observation { asked_at, answered_at: asked_at + Duration::from_millis(1), tail: tail.into(), is_closed }
    };
    // The first two overlap, so either may be ahead.
    let observations = [(0, "2", false), (0, "1", false), (1, "2", false), (2, "2", true), (3, "2", true)];
    let good = History {
        acknowledged: [(0, ("s".into(), sent.clone()))].into(),
        observations: [("s".into(), observations.map(observe).into())].into(),
        followed: vec![("s".into(), sent.clone())],
        attempts: vec![(("a".into(), 1), true), (("a".into(), 2), false)],
        claims: vec![1, 2],
        contents: [("s".into(), sent)].into(),
        stored_attempts: vec![("a".into(), 1), ("b".into(), 3)],
    };
    assert_eq!(good.check(), Ok(()));
    let finds = |words: &str, plant: fn(&mut History)| {
        let mut history = good.clone();
        plant(&mut history);
        assert!(history.check().unwrap_err().contains(words), "{words}");
    };
    finds("once and in order", |history| history.contents.get_mut("s").unwrap().truncate(1));
    finds("once and in order", |history| history.contents.get_mut("s").unwrap().push((0, 1, 0)));
    finds("once and in order", |history| history.contents.get_mut("s").unwrap().reverse());
    finds("live reader", |history| history.followed[0].1.truncate(1));
    finds("went back", |history| history.observations.get_mut("s").unwrap()[2].tail = "1".into());
    finds("stay closed", |history| history.observations.get_mut("s").unwrap()[4].is_closed = false);
    finds("stay closed", |history| history.observations.get_mut("s").unwrap()[4].tail = "3".into());
    finds("append has two winners", |history| history.stored_attempts.push(("b".into(), 4)));
    finds("was false", |history| history.stored_attempts[0].1 = 2);
    finds("claim has two winners", |history| history.claims.push(2));
}
