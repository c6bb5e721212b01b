//! `tomos bench codec`.

use tomos_tests::Tool;

fn bench(words: &str) -> Tool {
    Tool::tomos().words("bench codec").words(words)
}

#[test]
fn json_has_a_row_for_every_codec_layout_and_operation() {
    let rows = bench("--stripe-kib 4 --json").json();
    let mut expected = Vec::new();
    for codec in ["mojette", "mojette-dispersed", "rs"] {
        for (layout, m) in [("4+2", 2), ("6+3", 3), ("8+4", 4)] {
            let decodes = (1..=m).map(|lost| ("decode", lost));
            let operations = [("encode", 0)].into_iter().chain(decodes).chain([("reproject", 1)]);
            expected.extend(operations.map(|(op, lost)| (codec, layout, op, lost)));
        }
    }
    let rows = rows.as_array().unwrap();
    assert_eq!(rows.len(), expected.len());
    for (row, (codec, layout, op, lost)) in rows.iter().zip(expected) {
        assert!(row["codec"] == codec && row["layout"] == layout && row["op"] == op && row["lost"] == lost, "{row}");
        assert!(row["stripe_bytes"] == 4096 && row["gb_per_s"].as_f64() > Some(0.0), "{row}");
    }
}

#[test]
fn the_table_covers_unusual_layouts_and_names_the_kernel() {
    let table = bench("--layout 1+0,1+3,2+8,16+1 --stripe-kib 1").succeeds();
    assert!(["GB/S", "1+3", "2+8", "16+1", "Kernel: "].iter().all(|words| table.contains(words)), "{table}");
}

#[test]
fn impossible_cases_are_refused() {
    assert!(bench("--layout 17+1").fails().contains("1 to 16 data shards"));
    assert!(bench("--stripe-kib 0").fails().contains("--stripe-kib"));
}
