//! The cases of `tomos bench codec` beside ISA-L, reed-solomon-simd and memcpy, as a Markdown table.
//!
//! `cargo bench -p tomos-codec --features compare -- [KERNEL] [LAYOUT]... [STRIPE_KIB]...`

mod isal;
mod leopard;

use std::hint::black_box;

use tomos_codec::bench::{self, Buffers, Case, Operation, Task};
use tomos_codec::{Codec, Layout};

const CONTESTANTS: usize = Codec::ALL.len() + 3;

const ROUNDS: usize = 15;

/// A busy neighbour can slow a core for seconds, so all cases are run several times over and the best times count.
const PASSES: usize = 5;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (mut layouts, mut sizes) = (Vec::<Layout>::new(), Vec::<usize>::new());
    for argument in std::env::args().skip(1).filter(|argument| argument != "--bench") {
        if argument.contains('+') {
            layouts.push(argument.parse()?);
        } else if let Ok(kib) = argument.parse() {
            sizes.push(kib);
        } else if !bench::choose_kernel(&argument) {
            return Err(format!("this processor's kernels are {}", bench::kernel_names().join(", ")).into());
        }
    }
    if layouts.is_empty() {
        layouts = bench::LAYOUTS.into_iter().map(str::parse).collect::<Result<_, _>>()?;
    }
    if sizes.is_empty() {
        sizes = bench::STRIPE_KIB.into();
    }
    let mut rows = Vec::new();
    for &layout in &layouts {
        for &kib in &sizes {
            rows.extend(Operation::all(layout).map(|operation| (layout, kib, operation, [f64::INFINITY; CONTESTANTS])));
        }
    }
    for _ in 0..PASSES {
        for (layout, kib, operation, best) in &mut rows {
            let seconds = compare(*layout, *kib << 10, *operation)?;
            best.iter_mut().zip(seconds).for_each(|(best, time)| *best = best.min(time));
        }
    }
    println!("GB/s of source bytes on one core ({}), and the ratio to ISA-L.\n", bench::kernel_name());
    println!("| Layout | KiB | Operation | mojette | mojette-dispersed | rs | ISA-L | reed-solomon-simd | memcpy |");
    println!("|---|--:|---|--:|--:|--:|--:|--:|--:|");
    rows.into_iter().for_each(|(layout, kib, operation, seconds)| print_row(layout, kib, operation, seconds));
    Ok(())
}

fn compare(layout: Layout, len: usize, operation: Operation) -> Result<Vec<f64>, bench::WrongOutput> {
    let mut cases = Codec::ALL.map(|codec| Case::new(codec, layout, len));
    let (mut isal, mut copies) = (isal::Isal::new(layout, len), Buffers::new([len; 2]));
    let mut contestants = cases.iter_mut().map(|case| case.tasks(operation)).collect::<Result<Vec<_>, _>>()?;
    let [from, to] = copies.slices().try_into().expect("two buffers");
    let memcpy: Task = Box::new(move || black_box(&mut *to).copy_from_slice(from));
    contestants.extend([isal.tasks(operation), leopard::tasks(layout, len, operation), vec![memcpy]]);
    Ok(bench::race(contestants, ROUNDS))
}

fn print_row(layout: Layout, kib: usize, operation: Operation, seconds: [f64; CONTESTANTS]) {
    let name = match operation {
        Operation::Decode(lost) => format!("decode {lost}"),
        _ => operation.name().into(),
    };
    print!("| {layout} | {kib:4} | {name:9} |");
    let isal = seconds[Codec::ALL.len()];
    for (column, time) in seconds.into_iter().enumerate() {
        let places = if time > (kib << 10) as f64 / 1e9 { 2 } else { 1 };
        let speed = if time > 0.0 { format!("{:.places$}", (kib << 10) as f64 / time / 1e9) } else { String::new() };
        let ratio = if isal > 0.0 { format!("({:.2}×)", isal / time) } else { String::new() };
        if column < Codec::ALL.len() { print!(" {speed:>5} {ratio:7} |") } else { print!(" {speed:>5} |") }
    }
    println!();
}
