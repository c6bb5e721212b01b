//! Text in aligned columns.

use console::{Alignment, Style, measure_text_width, pad_str};

use super::output::sanitized;

const GAP: &str = "  ";

/// One entry of a table. Its text is sanitized.
pub(super) struct Cell {
    text: String,
    style: Style,
    alignment: Alignment,
}

impl Cell {
    /// Words, aligned left.
    pub(super) fn text(text: impl AsRef<str>) -> Self {
        Cell { text: sanitized(text.as_ref()), style: Style::new(), alignment: Alignment::Left }
    }

    /// A quantity, aligned right.
    pub(super) fn number(text: impl AsRef<str>) -> Self {
        Cell { alignment: Alignment::Right, ..Cell::text(text) }
    }

    /// The same cell, in colour where the terminal has it.
    pub(super) fn styled(self, style: Style) -> Self {
        Cell { style, ..self }
    }
}

/// The rows under their headings, or the sentence `empty` if there are none.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [Cell; N]>,
    empty: &str,
) -> String {
    let mut rows: Vec<_> = rows.into_iter().collect();
    let Some(first) = rows.first() else { return empty.to_owned() };
    let heading = |column: usize| Cell {
        alignment: first[column].alignment,
        ..Cell::text(headings[column]).styled(Style::new().dim())
    };
    let headings = std::array::from_fn(heading);
    rows.insert(0, headings);
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| measure_text_width(&row[column].text)).max().unwrap_or(0));
    let line = |row: &[Cell; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| {
            pad_str(&cell.style.apply_to(&cell.text).to_string(), width, cell.alignment, None).into_owned()
        });
        cells.collect::<Vec<_>>().join(GAP).trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_around_wide_and_escaped_text() {
        let rows = [[Cell::text("写真"), Cell::number("7")], [Cell::text("a\nbcd"), Cell::number("12345")]];
        let text = table(["NAME", "SIZE"], rows, "");
        assert_eq!(console::strip_ansi_codes(&text), "NAME     SIZE\n写真        7\na\\nbcd  12345");
    }
}
