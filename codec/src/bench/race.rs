//! Timing that holds up on a busy machine: contestants take turns at short samples, and each keeps its best.

use std::time::{Duration, Instant};

/// Long enough to dwarf reading the clock, and short enough that most samples are not interrupted.
const SAMPLE: Duration = Duration::from_micros(100);

/// The samples of each task when looking for the slowest.
const SURVEY_ROUNDS: usize = 2;

/// How many of a contestant's tasks, the slowest of the survey, are timed in full.
const FINALISTS: usize = 4;

/// Work that can be repeated.
pub type Task<'a> = Box<dyn FnMut() + 'a>;

struct Runner<'a> {
    task: Task<'a>,
    repeats: u32,
    best: f64,
    samples: usize,
}

impl<'a> Runner<'a> {
    fn new(task: Task<'a>) -> Self {
        let mut runner = Runner { task, repeats: 1, best: f64::INFINITY, samples: 0 };
        (0..SURVEY_ROUNDS).for_each(|_| runner.sample());
        runner
    }

    fn sample(&mut self) {
        // The last contestant left the caches full of its own buffers.
        (self.task)();
        let start = Instant::now();
        (0..self.repeats).for_each(|_| (self.task)());
        self.best = self.best.min(start.elapsed().as_secs_f64() / f64::from(self.repeats));
        self.repeats = (SAMPLE.as_secs_f64() / self.best).clamp(1.0, 10_000.0) as u32;
        self.samples += 1;
    }
}

/// For each contestant, the seconds that the slowest of its tasks takes, as the best of `rounds` samples or more.
pub fn race(contestants: Vec<Vec<Task>>, rounds: usize) -> Vec<f64> {
    let mut contestants: Vec<Vec<Runner>> =
        contestants.into_iter().map(|tasks| tasks.into_iter().map(Runner::new).collect()).collect();
    // A task that only seemed slow drops back once it is sampled again, and the next slowest takes its place.
    loop {
        for runners in &mut contestants {
            runners.sort_by(|a, b| b.best.total_cmp(&a.best));
        }
        if contestants.iter().filter_map(|runners| runners.first()).all(|slowest| slowest.samples >= rounds) {
            return contestants.iter().map(|runners| runners.first().map_or(0.0, |slowest| slowest.best)).collect();
        }
        contestants.iter_mut().flat_map(|runners| runners.iter_mut().take(FINALISTS)).for_each(Runner::sample);
    }
}
