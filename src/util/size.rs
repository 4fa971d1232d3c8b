//! Parses human-readable sizes.

/// Parses `65536`, `64k`, `64K`, `64KiB`, `1M`, `1.5G` and the like, in powers of 1024.
pub fn parse(text: &str) -> Result<u64, String> {
    let (number, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let power = match unit.trim().to_ascii_lowercase().as_bytes() {
        b"" | b"b" => Some(0),
        [letter] | [letter, b'b'] | [letter, b'i', b'b'] => {
            b"kmgtp".iter().position(|known| known == letter).map(|at| at + 1)
        }
        _ => None,
    };
    let bytes = power.map(|power| 1u64 << (10 * power)).and_then(|scale| match number.parse::<u64>() {
        Ok(whole) => whole.checked_mul(scale),
        Err(_) => {
            let bytes = number.parse::<f64>().ok()? * scale as f64;
            (scale > 1 && bytes < 9e18).then_some(bytes as u64)
        }
    });
    bytes.ok_or_else(|| "expected a size such as 4096, 64k, 1M or 2GiB".to_owned())
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn sizes_with_units_are_parsed_and_invalid_ones_are_rejected() {
        for text in ["65536", "64k", "64K", "64KiB", "64kB", "64 KiB", "0.0625M"] {
            assert_eq!(parse(text), Ok(65536), "{text}");
        }
        for text in ["", "k", "-1", "1x", "1.5", "1ib", "99999999999P"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
