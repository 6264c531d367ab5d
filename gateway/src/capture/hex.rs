//! Bytes that are written in hexadecimal: bare, divided in any usual way, or as a dump with offsets.

use data_encoding::HEXLOWER_PERMISSIVE;

const BYTES_PER_LINE: usize = 16;

pub fn from_hex(text: &str) -> Result<Vec<u8>, String> {
    // A Diameter message starts with 01, so a first word of zeroes is an offset.
    let first =
        text.split_whitespace().next().unwrap_or_default().trim_start_matches("0x").trim_end_matches(':');
    let is_dump = first.len() >= 4 && first.bytes().all(|digit| digit == b'0');
    let mut digits = String::new();
    for (line, number) in text.split(['\n', '\r']).filter(|line| !line.trim().is_empty()).zip(1..) {
        if is_dump && line.trim() == "*" {
            return Err(format!("line {number} stands for lines that are left out: use hexdump -Cv"));
        }
        let found = if is_dump { of_dump(line) } else { line.replace("0x", "").replace("\\x", "") };
        let start = digits.len();
        digits.extend(found.chars().filter(|&c| !c.is_whitespace() && !":,-\"".contains(c)));
        if let Some(stray) = digits[start..].chars().find(|c| !c.is_ascii_hexdigit()) {
            return Err(format!("{stray:?} on line {number} is not hexadecimal"));
        }
    }
    HEXLOWER_PERMISSIVE
        .decode(digits.as_bytes())
        .map_err(|_| "the number of hexadecimal digits is odd".into())
}

/// A line of Wireshark's, `xxd`'s or `hexdump -C`'s, without the offset before its bytes and the text after.
fn of_dump(line: &str) -> String {
    let bytes = line.trim().split_once(char::is_whitespace).unwrap_or_default().1.trim_start();
    let mut digits = String::new();
    for word in bytes.split("   ").next().unwrap_or_default().split_whitespace() {
        if digits.len() == BYTES_PER_LINE * 2 || word.starts_with('|') {
            break;
        }
        digits += word;
    }
    digits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_forms_give_the_same_bytes() {
        let expected = Ok(b"\x01\0\0\x12abcdefabcdefab".to_vec());
        for text in [
            "0x01000012616263646566616263646566 6162",
            "01:00:00:12:61:62:63:64:65:66:61:62:63:64:65:66:61:62\r\n",
            "0x01, 0x00, 0x00, 0x12, 0x61, 0x62, 0x63, 0x64, 0x65,\n0x66, 0x61, 0x62, 0x63, 0x64, 0x65, 0x66, 0x61, 0x62",
            "0000   01 00 00 12 61 62 63 64 65 66 61 62 63 64 65 66   ....abcdefabcdef\n0010   61 62                  ab",
            "00000000: 0100 0012 6162 6364 6566 6162 6364 6566  ....abcdefabcdef\n00000010: 6162                     ab",
            "00000000  01 00 00 12 61 62 63 64  65 66 61 62 63 64 65 66  |....abcdefabcdef|\n00000010  61 62     |ab|\n00000012",
        ] {
            assert_eq!(from_hex(text), expected, "{text}");
        }
        assert_eq!(from_hex("01\n0g"), Err("'g' on line 2 is not hexadecimal".into()));
        assert!(from_hex("010").is_err());
    }
}
