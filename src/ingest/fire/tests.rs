//! Every form of line that nodes print, and every way that one can be wrong.

use std::io::BufReader;

use proptest::prelude::*;

use super::*;
use crate::{
    block::{Header, testing::header},
    chain::Trust,
    kinds::evm,
    testing::seeded,
};

const V30: &str = "FIRE INIT 3.0 a.B\n";
const V31: &str = "FIRE INIT 3.1 a.B\n";

#[derive(Default)]
struct Found {
    events: Vec<Event>,
    skipped: usize,
    error: Option<String>,
}

impl Sink for Found {
    fn event(&mut self, _: Origin, event: Event) -> Result<(), IngestError> {
        self.events.push(event);
        Ok(())
    }

    fn skipped(&mut self, _: &[u8]) {
        self.skipped += 1;
    }
}

impl Found {
    /// The events other than INITs, and then the error.
    fn story(&self) -> Vec<String> {
        let text = |payload: &[u8]| String::from_utf8_lossy(payload).into_owned();
        let events = self.events.iter().filter_map(|event| match event {
            Event::Block(header, payload, _) => {
                Some(format!("{} {}", header.id.hash, text(payload)))
            }
            Event::PendingBlock(header, payload) => {
                Some(format!("~{} {}", header.id.hash, text(payload)))
            }
            Event::Partials(meaning) => Some(format!("{meaning:?}")),
            _ => None,
        });
        events.chain(self.error.clone()).collect()
    }
}

fn options(partials: Option<PartialsChoice>) -> FireOptions {
    FireOptions { partials, max_line_bytes: 1 << 20, spill_folder: std::env::temp_dir() }
}

fn read_with(mut reader: FireReader, input: &[u8], buffer: usize) -> Found {
    let mut found = Found::default();
    let outcome = reader.read(BufReader::with_capacity(buffer, input), None, &mut found);
    found.error = outcome.and_then(|()| reader.finish()).err().map(|error| error.to_string());
    found
}

fn read(input: impl AsRef<[u8]>) -> Found {
    read_with(FireReader::with_stored(options(None), None), input.as_ref(), 64)
}

/// A 3.1 line for block `b{number}`, or for a pending block with a hash of its own.
fn line(number: u64, index: i32, suffix: &str, payload: &str) -> String {
    let parent = number - 1;
    let payload = base64_simd::STANDARD.encode_to_string(payload);
    format!("FIRE BLOCK {number} {index} b{number}{suffix} {parent} b{parent} 0 7 {payload}\n")
}

fn story(meaning: Option<Partials>, lines: &[(u64, i32, &str)]) -> Vec<String> {
    let lines = lines.iter().map(|(number, index, payload)| line(*number, *index, "", payload));
    let input = V31.to_owned() + &lines.collect::<String>();
    let reader = FireReader::with_stored(options(meaning.map(PartialsChoice::Fixed)), meaning);
    read_with(reader, input.as_bytes(), 64).story()
}

#[track_caller]
fn assert_fails(story: &[String], before: &[&str], parts: &[&str]) {
    let (error, events) = story.split_last().unwrap();
    assert_eq!(events, before, "{error}");
    assert!(parts.iter().all(|part| error.contains(part)), "{error}");
}

#[test]
fn every_form_of_init() {
    let eth = evm::PAYLOAD_TYPE;
    for (text, layout, payload_type, node) in [
        ("3.0 sf.acme.type.v1.Block", Layout::Whole, "sf.acme.type.v1.Block", None),
        ("1.0 type.googleapis.com/sf.near.Block", Layout::Whole, "sf.near.Block", None),
        ("3.1 a.B ", Layout::Partial, "a.B", None),
        ("3.1 a.B reth 1.2.0", Layout::Partial, "a.B", Some("reth")),
        ("3.0 geth 1.16.0", Layout::Whole, eth, Some("geth")),
        ("3.1 geth ", Layout::Partial, eth, Some("geth")),
        (
            "3.1 firehose-evm-tracer/geth 1.16.0 (a b)",
            Layout::Partial,
            eth,
            Some("firehose-evm-tracer/geth"),
        ),
    ] {
        let expected =
            Init { layout, payload_type: payload_type.into(), node: node.map(Into::into) };
        assert_eq!(fields::init(text.as_bytes()).unwrap(), expected);
    }
}

#[test]
fn logs_unknown_verbs_marks_and_carriage_returns_change_nothing() {
    let mut input =
        b"\xef\xbb\xbfFIRE INIT 3.0 a.B\r\n\xff\x00 any bytes\n\nFIRE SIGNAL 1\n".to_vec();
    input.extend(format!("FIRE BLOCKS\n{}\n", "log ".repeat(PREFIX_BYTES)).bytes());
    input.extend(b"FIRE BLOCK 5 0x5 0  0 7 \r\nFIRE INIT 3.1 a.B\n");
    input.extend(b"FIRE BLOCK 9 1000 0x9 5 0x5 99 7 aGk=\nlast log, with no newline");

    let found = read(input);
    assert_eq!(found.story(), ["0x5 ", "0x9 hi"]);
    assert_eq!(found.skipped, 6);
    let genesis = Header { timestamp_nanos: 7, ..header((5, "0x5"), (0, ""), 0) };
    assert_eq!(found.events[1], Event::Block(genesis, Vec::new(), Trust::Offered));
}

#[test]
fn a_bad_line_is_named_with_its_cause_and_what_came_before_is_kept() {
    let long_hash = format!("FIRE BLOCK 2 {} 1 a 0 7 \n", "f".repeat(257));
    let long_init = format!("FIRE INIT 3.0 geth {}\n", "1".repeat(PREFIX_BYTES));
    for (bad, cause) in [
        ("FIRE INIT 2.3 geth 1.0\n", "version \"2.3\" is the older"),
        ("FIRE INIT 4.0 a.B\n", "\"4.0\" is not supported. blocklog reads 1.0, 3.0 and 3.1"),
        ("FIRE INIT\n", "\"\" is not supported"),
        ("FIRE INIT 3.0\n", "needs a protobuf type"),
        ("FIRE INIT 3.0 geth\n", "needs a protobuf type"),
        (&long_init, "INIT is longer than 4096"),
        ("FIRE BLOCK\n", "has 0 fields"),
        ("FIRE BLOCK 2 b 1 a 0 7\n", "has 6 fields, and after the latest FIRE INIT it needs 7"),
        ("FIRE BLOCK 2 0 b 1 a 0 7 aGk=\n", "has 8 fields"),
        ("FIRE BLOCK +2 b 1 a 0 7 \n", "block_num must be a whole number"),
        ("FIRE BLOCK 9007199254740992 b 1 a 0 7 \n", "from 0 to 9007199254740991"),
        ("FIRE BLOCK 2 b 1 a -1 7 \n", "lib_num must be"),
        (
            "FIRE BLOCK 2 b 1 a 0 7.5\x1b \n",
            "timestamp must be a whole number from 0 to 18446744073709551615, but is \"7.5\\u{1b}\"",
        ),
        ("FIRE BLOCK 2  1 a 0 7 \n", "block_hash is empty"),
        (&long_hash, "block_hash is longer than 256"),
        ("FIRE BLOCK 2 b 1 \u{e9} 0 7 \n", "parent_hash holds a character"),
        ("FIRE BLOCK 2 b 3 a 0 7 \n", "parent_num 3 is above block_num 2"),
        ("FIRE BLOCK 2 b 1 a 0 7 aGk\n", "not valid base64"),
        ("FIRE BLOCK 2 b 1 a 0 7 aGk=aGk=aGk=aGk=aGk=aGk=\n", "not valid base64"),
        ("FIRE BLOCK 2 b 1 a 0 7 aGk=\r\r\n", "not valid base64"),
    ] {
        let story = read(format!("{V30}FIRE BLOCK 1 a 0 z 0 7 aGk=\n{bad}{V30}")).story();
        assert_fails(&story, &["a hi"], &["line 3: ", cause]);
    }
    assert_fails(&read("log\nFIRE BLOCK 1 a 0 z 0 7 \n").story(), &[], &["line 2: ", "before any"]);
    assert_fails(&read("just\nlogs\n").story(), &[], &["no FIRE INIT line"]);
}

#[test]
fn utf16_is_named_instead_of_being_skipped_as_logs() {
    for text in [V30.to_owned(), format!("\u{feff}log\n{V30}")] {
        for encode in [u16::to_le_bytes, u16::to_be_bytes] {
            let input: Vec<u8> = text.encode_utf16().flat_map(encode).collect();
            assert_fails(&read(input).story(), &[], &["line 1: ", "UTF-16"]);
        }
    }
}

#[test]
fn a_line_cut_anywhere_is_never_stored() {
    let whole = format!("FIRE BLOCK 1 a 0 z 0 7 {}\r", "QUJD".repeat(1100));
    for length in
        (1..40).chain(PREFIX_BYTES - 8..PREFIX_BYTES + 8).chain(whole.len() - 8..=whole.len())
    {
        let story = read(format!("{V30}{}", &whole[..length])).story();
        assert_fails(&story, &[], &["line 2: ", "cut off"]);
    }
}

#[test]
fn the_line_limit_is_exact() {
    let line = format!("FIRE BLOCK 1 a 0 z 0 7 {}", "QUJD".repeat(2000));
    let read = |max_line_bytes: usize| {
        let options = FireOptions { max_line_bytes: max_line_bytes as u64, ..options(None) };
        read_with(FireReader::with_stored(options, None), format!("{V30}{line}\n").as_bytes(), 512)
    };
    assert_eq!(read(line.len()).story(), [format!("a {}", "ABC".repeat(2000))]);
    assert_fails(&read(line.len() - 1).story(), &[], &["line 2: ", "--max-line-bytes"]);
}

#[test]
fn a_payload_comes_back_whole_however_reads_split_it() {
    // These lengths are around the end of a line's prefix, and past the point where it spills.
    let length = prop_oneof![0..40usize, 3040..3070usize, 4000..20_000usize];
    let buffer = prop_oneof![1..40usize, 4000..5000usize];
    seeded(256, (length, any::<u64>(), buffer, any::<bool>()), |(length, seed, buffer, crlf)| {
        let mut payload = vec![0; length];
        fastrand::Rng::with_seed(seed).fill(&mut payload);
        let header = header((2, "b"), (1, "a"), 1);
        let mut input = V30.as_bytes().to_vec();
        write_block(&mut input, &header, &payload).unwrap();
        if crlf {
            input.insert(input.len() - 1, b'\r');
        }
        let found = read_with(FireReader::with_stored(options(None), None), &input, buffer);
        assert_eq!(found.error, None);
        assert_eq!(found.events[1..], [Event::Block(header, payload, Trust::Offered)]);
    });
}

#[test]
fn chunks_are_decoded_one_by_one_and_joined() {
    let chunks = |lines: &[_]| story(Some(Partials::Chunks), lines);
    let joined = chunks(&[(1, 0, "a"), (1, 1, "bc"), (1, 1002, "d"), (2, 1000, "e")]);
    assert_eq!(joined, ["b1 abcd", "b2 e"]);

    assert_fails(&chunks(&[(1, 0, "a"), (1, 1002, "c")]), &[], &["line 3: ", "chunk 1 was due"]);
    assert_fails(&chunks(&[(1, 1001, "a")]), &[], &["chunk 0 was due"]);
    assert_fails(
        &chunks(&[(1, 0, "a"), (2, 0, "b")]),
        &[],
        &["chunk 1 was due", "--partials flash"],
    );
    assert_fails(&chunks(&[(1, 0, "a"), (2, 1001, "b")]), &[], &["header changed"]);
    assert_fails(&chunks(&[(1, 0, "a"), (1, 1, "b")]), &[], &["line 2: ", "before the last chunk"]);
    let large = "x".repeat(600_000);
    assert_fails(&chunks(&[(1, 0, &large), (1, 1, &large)]), &[], &["exceed the limit"]);
}

#[test]
fn a_node_name_means_flash_blocks() {
    let lines = [line(1, 0, "", "a"), line(2, 3, "p", "b"), line(2, 1007, "", "bc")].concat();
    let found = read(format!("FIRE INIT 3.1 reth 1.0\n{lines}{}", line(2, 0, "", "bc")));
    assert_eq!(found.story(), ["Flash", "b1 a", "~b2p b", "b2 bc", "b2 bc"]);
}

#[test]
fn auto_waits_for_the_line_that_shows_the_meaning() {
    let auto = |lines: &[_]| story(None, lines);
    assert_eq!(auto(&[(1, 1000, "a")]), ["b1 a"]);
    assert_eq!(auto(&[(1, 0, "a"), (1, 1001, "b")]), ["Chunks", "b1 ab"]);
    assert_eq!(auto(&[(1, 0, "a"), (1, 1, "b"), (1, 1002, "c")]), ["Chunks", "b1 abc"]);
    assert_eq!(auto(&[(1, 0, "a"), (2, 0, "b")]), ["Flash", "b1 a", "b2 b"]);
    assert_eq!(auto(&[(1, 0, "a"), (2, 4, "b")]), ["Flash", "b1 a", "~b2 b"]);
    for lines in [
        &[(1, 0, "a")][..],
        &[(1, 0, "a"), (3, 0, "c")],
        &[(1, 0, "a"), (1, 2, "b")],
        &[(1, 5, "a")],
    ] {
        assert_fails(&auto(lines), &[], &["--partials"]);
    }
}

#[test]
fn the_stored_meaning_holds_until_another_is_asked_for() {
    let input = format!("{V31}{}", line(1, 0, "", "a"));
    let story = |choice| {
        let reader = FireReader::with_stored(options(choice), Some(Partials::Flash));
        read_with(reader, input.as_bytes(), 64).story()
    };
    assert_eq!(story(None), ["b1 a"]);
    assert_fails(&story(Some(PartialsChoice::Auto)), &[], &["--partials"]);
    assert_fails(
        &story(Some(PartialsChoice::Fixed(Partials::Chunks))),
        &["Chunks"],
        &["last chunk"],
    );
}

#[test]
fn an_index_out_of_range_is_an_error_in_every_mode() {
    for meaning in [None, Some(Partials::Flash), Some(Partials::Chunks)] {
        for index in [-1, 2000] {
            assert_fails(&story(meaning, &[(1, index, "a")]), &[], &["partial_idx", "0 to 1999"]);
        }
    }
}
