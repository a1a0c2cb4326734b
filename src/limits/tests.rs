#[expect(dead_code, reason = "the server's tests use the rest")]
#[path = "../../tests/support/process.rs"]
pub mod process;

use super::counter::micros;
use super::*;
use crate::base::digest::Digest;
use std::time::UNIX_EPOCH;
use std::time::{Duration, SystemTime};

/// 2100-01-31T23:59:00Z, so that Redis expires nothing by its own clock.
const START: Duration = Duration::from_secs(4_105_123_140);
const SECOND: Duration = Duration::from_secs(1);

fn counted(key: &str, algorithms: &[Algorithm]) -> CountRequest {
    let counter = |(number, algorithm): (usize, &Algorithm)| {
        let rule = Digest::of_texts(&[&number.to_string(), algorithm.name()]);
        Counter { rule, name: rule.and(key), algorithm: *algorithm }
    };
    CountRequest {
        hash_tag: (algorithms.len() > 1).then_some(Digest(1)),
        counters: algorithms.iter().enumerate().map(counter).collect(),
    }
}

fn ask(memory: &Memory, key: &str, algorithm: Algorithm, at: Duration) -> Verdict {
    memory.count(&counted(key, &[algorithm]), || UNIX_EPOCH + START + at)[0]
}

/// Sends a request at each of `times` (seconds), and formats each verdict as `remaining/time`, with
/// `-` in place of `remaining` for a refusal.
fn story(algorithm: Algorithm, times: &[f64]) -> String {
    let memory = Memory::default();
    let verdicts =
        times.iter().map(|at| ask(&memory, "a", algorithm, Duration::from_secs_f64(*at)));
    let told = verdicts.map(|Verdict { admits, remaining, time }| {
        format!(
            "{}/{}",
            if admits { remaining.to_string() } else { "-".to_owned() },
            time.as_secs_f64()
        )
    });
    told.collect::<Vec<_>>().join(" ")
}

#[test]
fn each_algorithm_follows_its_definition() {
    let (count, window) = (2, 60 * SECOND);
    let fixed = |window| Algorithm::Fixed { count, window };
    assert_eq!(
        story(fixed(Window::Lasting(window)), &[5.0, 15.0, 15.0, 64.5, 65.0]),
        "1/60 0/50 -/50 -/0.5 1/60"
    );
    assert_eq!(story(fixed(Window::Day), &[0.0, 1.0, 59.0, 60.0]), "1/60 0/59 -/1 1/86400");
    // 2100 is no leap year.
    assert_eq!(story(fixed(Window::Month), &[0.0, 60.0]), format!("1/60 1/{}", 28 * 86_400));
    assert_eq!(
        story(Algorithm::Log { count, window }, &[0.0, 50.0, 59.0, 60.0, 61.0, 110.0]),
        "1/60 0/10 -/1 0/50 -/49 0/10"
    );
    assert_eq!(
        story(Algorithm::Estimate { count, window }, &[0.0, 1.0, 2.0, 60.0, 75.0, 76.0, 91.0]),
        "1/60 0/59 -/58 -/60 0/45 -/44 0/29"
    );
    let bucket = Algorithm::Bucket { rate: 2.0, burst: 2.0 };
    assert_eq!(
        story(bucket, &[0.0, 0.0, 0.0, 0.0, 0.5, 0.75, 9.0]),
        "0/0 0/0.5 0/1 -/1.5 0/1 -/1.25 0/0"
    );
}

#[test]
fn a_log_admits_exactly_what_fits_in_every_span() {
    let mut random = fastrand::Rng::with_seed(6);
    for (memory, is_roomy) in [(Memory::default(), true), (Memory::holding(0, 0), false)] {
        let (mut now, mut admitted) = (Duration::ZERO, Vec::new());
        for _ in 0..3000 {
            now += Duration::from_millis(random.u64(0..3) * random.u64(0..150));
            let in_window = admitted.iter().filter(|at| **at + SECOND > now).count();
            let admits = ask(&memory, "a", Algorithm::Log { count: 7, window: SECOND }, now).admits;
            assert!(
                if is_roomy { admits == (in_window < 7) } else { !admits || in_window < 7 },
                "{in_window} at {now:?}"
            );
            admitted.extend(admits.then_some(now));
        }
        assert!(admitted.len() > 500);
    }
}

#[test]
fn a_flood_of_keys_is_bounded_and_refills_nothing() {
    const BOUND: usize = 100_000;
    let window = 60 * SECOND;
    for algorithm in [
        Algorithm::Fixed { count: 20, window: Window::Lasting(window) },
        Algorithm::Log { count: 20, window },
    ] {
        let memory = Memory::holding(BOUND, 32 << 20);
        let admitted =
            |key, at| (0..30).filter(|_| ask(&memory, key, algorithm, at).admits).count();
        assert_eq!(admitted("early", Duration::ZERO), 20);
        // The first 300 keys fit. One that overflowed into a shared counter would start its window
        // early.
        (0..60_000).for_each(|number| {
            ask(
                &memory,
                &number.to_string(),
                algorithm,
                SECOND * if number < 300 { 1 } else { 30 },
            );
        });
        assert!(memory.bytes() < BOUND + 32 * 512 * 240, "{}", memory.bytes());
        assert_eq!(admitted("early", 30 * SECOND), 0);
        assert!((1..=20).contains(&admitted("late", 30 * SECOND)));
        // The flood's first keys have expired, which makes room for a dedicated counter.
        assert_eq!((admitted("early", 70 * SECOND) > 0, admitted("late", 70 * SECOND)), (true, 0));
        ask(&memory, "last", algorithm, 200 * SECOND);
        assert!(memory.bytes() < 1000);
    }
}

#[test]
fn a_flood_of_many_limits_is_bounded_and_refills_nothing() {
    let (memory, window) = (Memory::holding(50_000, 50_000), Window::Lasting(60 * SECOND));
    let admits = |rule: u32, key: u32, at: Duration| {
        let rule = Digest::of_texts(&[&rule.to_string()]);
        let algorithm = Algorithm::Fixed { count: 1, window };
        let counters = vec![Counter { rule, name: rule.and(&key.to_string()), algorithm }];
        memory.count(&CountRequest { hash_tag: None, counters }, || UNIX_EPOCH + START + at)[0]
            .admits
    };
    let flood = |rules: std::ops::Range<u32>, at| {
        rules.flat_map(|rule| (0..2000).filter(move |key| admits(rule, *key, at))).count()
    };
    flood(0..1, Duration::ZERO);
    assert_eq!(flood(1..11, 30 * SECOND), 10 * 32);
    assert!(memory.bytes() < 101_000 + 11 * 32 * 160, "{}", memory.bytes());
    // The first limit's counters have expired, which makes room for finer-grained overflow
    // counters.
    assert_eq!(flood(1..11, 70 * SECOND), 0);
}

#[test]
fn the_rules_of_a_full_store_share_as_many_counters_as_other_limits() {
    let one = Algorithm::Fixed { count: 1, window: Window::Day };
    for algorithms in [&[one][..], &[one, one]] {
        let memory = Memory::holding(0, 32 << 20);
        let admits = |key: &u32| {
            let verdicts = memory.count(&counted(&key.to_string(), algorithms), || UNIX_EPOCH);
            verdicts.iter().all(|verdict| verdict.admits)
        };
        assert!((0..1000).filter(admits).count() > 850);
    }
}

#[test]
fn the_store_holds_as_many_keys_as_the_manual_says() {
    let window = 60 * SECOND;
    for (algorithm, keys) in [
        (Algorithm::Fixed { count: 1, window: Window::Lasting(window) }, 400_000),
        (Algorithm::Log { count: 1, window }, 290_000),
    ] {
        let memory = Memory::default();
        let admits = |key: &u128| {
            let counter = Counter { rule: Digest(0), name: Digest(key.swap_bytes()), algorithm };
            let request = CountRequest { hash_tag: None, counters: vec![counter] };
            memory.count(&request, || UNIX_EPOCH + START)[0].admits
        };
        assert_eq!((1..=keys).filter(admits).count() as u128, keys);
        assert!(memory.bytes() < 64 << 20 && memory.allocated() <= memory.bytes());
    }
}

#[test]
fn names_are_those_of_format_version_1() {
    assert_eq!(
        Digest::of_texts(&["limit-count", "route", "1"]).and("fixed").to_string(),
        "4a6a1f6796b5a5fdf5f464285515d9fb"
    );
    assert_ne!(Digest::of_texts(&["a", "bc"]), Digest::of_texts(&["ab", "c"]));
}

/// Runs `count.lua` in a real Redis, on a clock that the test sets.
struct Scripted {
    connection: ::redis::Connection,
    script: ::redis::Script,
    _server: (process::Process, tempfile::TempDir),
}

impl Scripted {
    async fn start() -> Self {
        let (port, folder) = (process::free_port(), tempfile::tempdir().unwrap());
        let server = process::Process::start(
            std::process::Command::new("redis-server")
                .args(["--bind", "127.0.0.1", "--port", &port.to_string()])
                .current_dir(&folder),
        );
        server.line_with("Ready to accept").await;
        let script = include_str!("redis/count.lua")
            .replace("redis.call('TIME')", "{ARGV[#ARGV - 1], ARGV[#ARGV]}");
        Self {
            connection: ::redis::Client::open(("127.0.0.1", port))
                .unwrap()
                .get_connection()
                .unwrap(),
            script: ::redis::Script::new(&script),
            _server: (server, folder),
        }
    }

    fn count(&mut self, request: &CountRequest, now: SystemTime) -> Vec<Verdict> {
        let (keys, arguments) = self::redis::describe(request);
        let clock = now.duration_since(UNIX_EPOCH).unwrap();
        let mut call = self.script.key(&keys);
        call.arg(arguments).arg(clock.as_secs()).arg(clock.subsec_micros());
        let replies: Vec<(bool, u64, u64)> = call.invoke(&mut self.connection).unwrap();
        let verdict = |(admits, remaining, time)| Verdict {
            admits,
            remaining,
            time: Duration::from_micros(time),
        };
        replies.into_iter().map(verdict).collect()
    }
}

fn spans(count: u64, window: Duration) -> [Algorithm; 4] {
    [
        Algorithm::Fixed { count, window: Window::Lasting(window) },
        Algorithm::Log { count, window },
        Algorithm::Estimate { count, window },
        Algorithm::Bucket { rate: 1.7, burst: 2.0 },
    ]
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn the_script_agrees_with_memory() {
    let (mut redis, memory) = (Scripted::start().await, Memory::default());
    let (mut random, mut now, mut admitted) = (fastrand::Rng::with_seed(7), UNIX_EPOCH + START, 0);
    for _ in 0..4000 {
        now += Duration::from_micros(random.u64(0..3) * random.u64(0..40_000));
        let all = spans(random.u64(2..5), 2 * SECOND);
        let request = match random.usize(0..7) {
            4 => counted("rules", &all[..3]),
            5 => counted("day", &[Algorithm::Fixed { count: 50, window: Window::Day }]),
            6 => counted("month", &[Algorithm::Fixed { count: 50, window: Window::Month }]),
            one => counted("a", &all[one..=one]),
        };
        let ours = memory.count(&request, || now);
        assert_eq!(redis.count(&request, now), ours, "at {now:?}");
        admitted += usize::from(ours[0].admits);
    }
    assert!((500..3500).contains(&admitted), "{admitted}");
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn a_step_back_of_rediss_clock_changes_no_verdict() {
    let (mut redis, mut random) = (Scripted::start().await, fastrand::Rng::with_seed(8));
    for algorithm in spans(3, 600 * SECOND) {
        let algorithm = match algorithm {
            Algorithm::Bucket { burst, .. } => Algorithm::Bucket { rate: 1.0 / 256.0, burst },
            other => other,
        };
        let (memory, request) = (Memory::default(), counted("a", &[algorithm]));
        let (mut now, mut behind, mut refused) = (UNIX_EPOCH + START, Duration::ZERO, 0);
        for _ in 0..300 {
            let ours = memory.count(&request, || now);
            assert_eq!(redis.count(&request, now - behind), ours, "{algorithm:?} at {now:?}");
            // Time between the last admission and a clock step is lost, so step right after an
            // admission.
            if ours[0].admits && random.bool() {
                behind += random.u32(1..5000) * SECOND;
            } else {
                now += random.u32(0..200) * SECOND;
            }
            refused += usize::from(!ours[0].admits);
        }
        assert!((50..250).contains(&refused), "{refused}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn days_and_months_follow_the_calendar_through_steps() {
    const DAY: Duration = Duration::from_hours(24);
    let (mut redis, memory) = (Scripted::start().await, Memory::default());
    let mut ask = |key: &str, window, at: Duration| {
        let request = counted(key, &[Algorithm::Fixed { count: 1, window }]);
        let ours = memory.count(&request, || Now { steady: 0, calendar: micros(at) });
        assert_eq!(redis.count(&request, UNIX_EPOCH + at), ours, "{key} at {at:?}");
        (ours[0].admits, ours[0].time.as_secs())
    };
    for days in (0..3000).step_by(7) {
        assert!(ask(&days.to_string(), Window::Month, START + days * DAY).0);
    }
    // `START` is a minute before a month ends.
    for (window, length) in [(Window::Day, 86_400), (Window::Month, 28 * 86_400)] {
        let (short, long) = (format!("short {length}"), format!("long {length}"));
        assert_eq!(ask(&short, window, START + 60 * SECOND), (true, length));
        assert_eq!(ask(&short, window, START), (false, length + 60));
        assert_eq!(ask(&short, window, START + 60 * SECOND), (false, length));

        assert!(ask(&long, window, START + 400 * DAY).0);
        assert_eq!(ask(&long, window, START), (false, 60));
        assert_eq!(ask(&long, window, START + 60 * SECOND), (true, length));
    }
}

/// Early version 1 counters have no `at` or `ahead` field for a window.
#[tokio::test]
#[ignore = "needs redis-server: run scripts/test"]
async fn counters_as_version_1_first_wrote_them_still_count() {
    let (mut redis, start) = (Scripted::start().await, micros(START));
    let stored = [
        format!("HSET KEY used 2 ends {}", start + 60_000_000),
        format!("ZADD KEY {start} 0a {start} fb"),
        format!("HSET KEY start {start} current 2 previous 0"),
        format!("HSET KEY excess 2 at {start}"),
    ];
    for (algorithm, line) in spans(2, 60 * SECOND).into_iter().zip(stored) {
        for step in [0, 3600] {
            let (request, now) =
                (counted(&step.to_string(), &[algorithm]), START.saturating_sub(step * SECOND));
            let line = line.replace("KEY", &self::redis::describe(&request).0[0]);
            let words: Vec<_> = line.split(' ').collect();
            ::redis::Cmd::new().arg(words).exec(&mut redis.connection).unwrap();
            let admits = [0, 90]
                .map(|later| redis.count(&request, UNIX_EPOCH + now + later * SECOND)[0].admits);
            assert_eq!(admits, [false, true], "{line}, {step} s back");
        }
    }
}
