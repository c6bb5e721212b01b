//! The cases of `tomos bench codec` beside ISA-L, reed-solomon-simd and memcpy, as a Markdown table.
//!
//! `cargo bench -p tomos-codec --features compare -- [LAYOUT]... [STRIPE_KIB]...`

mod isal;
mod leopard;

use std::hint::black_box;

use tomos_codec::bench::{self, Buffers, Case, Operation, Task};
use tomos_codec::{Codec, Layout};

const ROUNDS: usize = 50;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (mut layouts, mut sizes) = (Vec::<Layout>::new(), Vec::<usize>::new());
    for argument in std::env::args().skip(1).filter(|argument| argument != "--bench") {
        if argument.contains('+') { layouts.push(argument.parse()?) } else { sizes.push(argument.parse()?) }
    }
    if layouts.is_empty() {
        layouts = bench::LAYOUTS.into_iter().map(str::parse).collect::<Result<_, _>>()?;
    }
    if sizes.is_empty() {
        sizes = bench::STRIPE_KIB.into();
    }
    println!("GB/s of source bytes on one core ({}), and the ratio to ISA-L.\n", bench::kernel_name());
    println!("| Layout | KiB | Operation | mojette | mojette-dispersed | rs | ISA-L | reed-solomon-simd | memcpy |");
    println!("|---|--:|---|--:|--:|--:|--:|--:|--:|");
    for &layout in &layouts {
        for &kib in &sizes {
            Operation::all(layout).try_for_each(|operation| compare(layout, kib, operation))?;
        }
    }
    Ok(())
}

fn compare(layout: Layout, kib: usize, operation: Operation) -> Result<(), bench::WrongOutput> {
    let len = kib << 10;
    let mut cases = Codec::ALL.map(|codec| Case::new(codec, layout, len));
    let (mut isal, mut copies) = (isal::Isal::new(layout, len), Buffers::new([len; 2]));
    let mut contestants = cases.iter_mut().map(|case| case.tasks(operation)).collect::<Result<Vec<_>, _>>()?;
    let [from, to] = copies.slices().try_into().expect("two buffers");
    let memcpy: Task = Box::new(move || black_box(&mut *to).copy_from_slice(from));
    contestants.extend([isal.tasks(operation), leopard::tasks(layout, len, operation), vec![memcpy]]);
    let seconds = bench::race(contestants, ROUNDS);

    let name = match operation {
        Operation::Decode(lost) => format!("decode {lost}"),
        _ => operation.name().into(),
    };
    print!("| {layout} | {kib:4} | {name:9} |");
    let isal = seconds[Codec::ALL.len()];
    for (column, time) in seconds.into_iter().enumerate() {
        let speed = if time > 0.0 { format!("{:.1}", len as f64 / time / 1e9) } else { String::new() };
        let ratio = if isal > 0.0 { format!("({:.2}×)", isal / time) } else { String::new() };
        if column < Codec::ALL.len() { print!(" {speed:>5} {ratio:7} |") } else { print!(" {speed:>5} |") }
    }
    println!();
    Ok(())
}
