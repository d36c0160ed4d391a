//! Copy between formats, against a model that follows NVM §3.3.2.4.2 paragraph by paragraph.

use crate::support::*;
use proptest::collection::vec;
use proptest::prelude::*;
use std::collections::BTreeSet;

/// Namespace n has entry n - 1. Those that come twice are once on an image.
const FORMATS: [Format; 14] = [
    format(4096, 0, 0, 16, 0),
    format(4096, 8, 1, 16, 0),
    Format { extended: true, ..format(4096, 8, 1, 16, 0) },
    format(4096, 16, 2, 64, 16),
    format(4096, 16, 2, 64, 16),
    format(4096, 64, 3, 32, 16),
    Format { extended: true, ..format(4096, 64, 3, 32, 16) },
    format(4096, 8, 0, 16, 0),
    format(4096, 0, 0, 16, 0),
    format(4096, 8, 2, 16, 0),
    format(4096, 16, 2, 64, 0),
    format(4096, 16, 1, 16, 0),
    format(512, 8, 1, 16, 0),
    format(512, 0, 0, 16, 0),
];
/// The sources are the blocks below this one, which is the destination.
const DESTINATION: u64 = 8;
const APPLICATION_TAG: u16 = 0x0707;

fn tags(block: u64) -> Tags {
    Tags { application: APPLICATION_TAG, storage: 0xabcd, reference: block }
}

/// A source range of format 2h or 3h, with its tags.
fn range(descriptors: u32, nsid: u32, first: u64, count: u32, format: Format, tags: Tags) -> Vec<u8> {
    let space = format.space(tags);
    let tail = if descriptors.is_multiple_of(2) {
        dwords(&[space as u32])
    } else {
        [&[0, 0], &space.to_be_bytes()[6..]].concat()
    };
    [&blocks(nsid, first, count)[..24], &tail, &dwords(&[0xffff_0000 | u32::from(tags.application)])].concat()
}

/// `reading` and `writing` are flags as a Read and a Write have them.
fn copy(nsid: u32, first: u64, descriptors: u32, ranges: usize, reading: u32, writing: u32) -> Cmd {
    let read_side = (reading >> 26 & 0xf) << 12 | (reading & STC) << 1;
    cmd(0x19, nsid).qw(10, first).dw(12, writing | read_side | descriptors << 8 | (ranges as u32 - 1))
}

#[derive(Clone, Debug)]
struct Case {
    to: usize,
    /// A namespace, a first block and a count.
    sources: Vec<(usize, u64, u32)>,
    wide: bool,
    reading: u32,
    writing: u32,
    /// Whether the last range expects another application tag than it has.
    mistaken: bool,
}

fn cases() -> impl Strategy<Value = Case> {
    let flags =
        || (any::<bool>(), any::<u32>()).prop_map(|(acts, checks)| checks & CHECKS | if acts { PRACT } else { 0 });
    // Mostly a near neighbour, and the same for all ranges, or hardly any would match.
    let sources = vec((prop::bool::weighted(0.1), 0..4u64, 1..4u32), 1..4);
    let ends = (0..FORMATS.len(), prop_oneof![0..2usize, 0..FORMATS.len()], prop::bool::weighted(0.2));
    (ends, sources, prop::bool::weighted(0.1), flags(), flags(), prop::bool::weighted(0.2)).prop_map(
        |((to, distance, from_plain), sources, odd_descriptors, reading, writing, mistaken)| {
            let from = if from_plain { 0 } else { (to + FORMATS.len() - distance) % FORMATS.len() };
            let wide =
                (FORMATS[to].guard > 16 || (FORMATS[to].kind == 0 && FORMATS[from].guard > 16)) != odd_descriptors;
            let source =
                |(strays, first, count): (bool, u64, u32)| ((from + usize::from(strays)) % FORMATS.len(), first, count);
            Case { to, sources: sources.into_iter().map(source).collect(), wide, reading, writing, mistaken }
        },
    )
}

fn matching(a: Format, b: Format) -> bool {
    let key = |it: Format| (it.block, it.metadata, it.kind, (it.kind > 0).then_some((it.guard, it.storage_bits)));
    key(a) == key(b)
}

fn corresponding(with: Format, without: Format) -> bool {
    with.kind > 0 && with.metadata == with.tuple() && without.metadata == 0 && with.block == without.block
}

/// What becomes of the protection and what the destination then holds, or the statuses that the specification allows.
fn model(case: &Case, contents: &[Vec<Block>]) -> Result<(&'static str, Vec<Block>), BTreeSet<u16>> {
    let (to, first) = (FORMATS[case.to], FORMATS[case.sources[0].0]);
    let (read_acts, write_acts) = (case.reading & PRACT != 0, case.writing & PRACT != 0);
    let mut statuses = BTreeSet::new();
    let (way, fits): (_, &dyn Fn(Format) -> bool) = match (first.kind > 0, to.kind > 0) {
        (false, false) => ("plain", &|from| matching(from, to)),
        (true, true) => (if write_acts { "replaced" } else { "passed" }, &|from| matching(from, to)),
        (false, true) => ("inserted", &|from| write_acts && corresponding(to, from)),
        (true, false) => ("stripped", &|from| read_acts && corresponding(from, to)),
    };
    statuses.extend((first.kind > 0 && to.kind > 0 && read_acts != write_acts).then_some(0x002));
    for format in case.sources.iter().map(|source| FORMATS[source.0]) {
        statuses.extend((!fits(format)).then_some(0x185));
    }
    for format in case.sources.iter().map(|source| FORMATS[source.0]).chain([to]) {
        statuses.extend((format.kind > 0 && (format.guard > 16) != case.wide).then_some(0x00b));
    }
    if !statuses.is_empty() {
        return Err(statuses);
    }
    statuses.extend((first.kind > 0 && case.mistaken && case.reading & APPLICATION != 0).then_some(0x283));
    let mut blocks = Vec::new();
    for &(from, start, count) in &case.sources {
        for block in start..start + u64::from(count) {
            let (data, mut metadata) = contents[from][block as usize].clone();
            metadata.resize(to.metadata, 0);
            let mut copied = (data, metadata);
            if way == "replaced" || way == "inserted" {
                to.protect(&mut copied, to.step(tags(DESTINATION), blocks.len()));
            }
            // Passed, a block keeps the reference tag of its old place.
            statuses.extend((way == "passed" && to.kind != 3 && case.writing & REFERENCE != 0).then_some(0x284));
            blocks.push(copied);
        }
    }
    if statuses.is_empty() { Ok((way, blocks)) } else { Err(statuses) }
}

#[test]
fn every_copy_does_what_the_model_says() {
    let file = |id| if [3, 5, 7, 9].contains(&id) { format!("file = '{id}.img'") } else { String::new() };
    let table = |(id, format): (u32, &Format)| namespace(id, "1M", &format!("{}\n{}", format.keys(), file(id)));
    let (server, mut host) = start_wide(&topology("", &(1..).zip(&FORMATS).map(table).collect::<Vec<_>>()), &[]);
    let contents: Vec<_> =
        (1..).zip(FORMATS).map(|(id, format)| format.blocks(id, DESTINATION as usize, tags(0))).collect();
    for (nsid, (format, blocks)) in (1..).zip(FORMATS.into_iter().zip(&contents)) {
        assert_eq!(host.put(cmd(WRITE, nsid).blocks(0, DESTINATION as u32), format, blocks).status, 0);
    }
    let (mut seen, mut mismatches) = (BTreeSet::new(), 0);
    check(1500, cases(), |case| {
        let (nsid, to, descriptors) = (case.to as u32 + 1, FORMATS[case.to], 2 + u32::from(case.wide));
        let ranges = case.sources.iter().enumerate().flat_map(|(index, &(from, first, count))| {
            let application = APPLICATION_TAG + u16::from(case.mistaken && index + 1 == case.sources.len());
            range(descriptors, from as u32 + 1, first, count, FORMATS[from], Tags { application, ..tags(first) })
        });
        let command = copy(nsid, DESTINATION, descriptors, case.sources.len(), case.reading, case.writing);
        assert_eq!(host.deallocate(nsid, &[(DESTINATION, 10)]), 0);
        let done = host.send(1, to.tagged(command, tags(DESTINATION)), &ranges.collect::<Vec<_>>());
        let found = host.stored(nsid, to, DESTINATION, 10);
        let written = found.iter().take_while(|block| **block != to.unwritten()).count();
        match model(&case, &contents) {
            Ok((way, blocks)) => {
                assert!(done.status == 0 && found[..written] == blocks, "{done:x?}");
                seen.insert(way.to_string());
            }
            Err(statuses) => {
                assert!(statuses.contains(&done.status), "{done:x?}, and not {statuses:x?}");
                let copied: u32 = case.sources[..done.result as usize].iter().map(|source| source.2).sum();
                assert_eq!(written, copied as usize, "dword 0 counts the ranges that were copied");
                mismatches += u64::from(done.status < 0x200);
                seen.insert(format!("{:x}", done.status));
            }
        }
    });
    let outcomes = ["185", "2", "283", "284", "b", "inserted", "passed", "plain", "replaced", "stripped"];
    assert_eq!(Vec::from_iter(seen), outcomes);
    assert_eq!(server.check_count("copy-format-mismatch"), mismatches);
}

#[test]
fn reach_comes_before_format_and_a_mismatch_names_both() {
    let (narrow, wide) = (FORMATS[1], FORMATS[3]);
    let far = namespace(3, "1M", "").replace("group = 1", "group = 2");
    let tables = [
        namespace(1, "1M", &narrow.keys()),
        namespace(2, "1M", &wide.keys()),
        far,
        namespace(4, "1M", "kind = 'memory'"),
    ];
    let (server, mut host) = start_wide(&topology("", &tables), &[]);
    assert_eq!((host.copy(1, 0, 2, &[blocks(3, 0, 1)]).status, server.check_count("copy-format-mismatch")), (0x188, 0));
    assert_eq!(host.copy(1, 0, 2, &[blocks(2, 0, 1)]).status, 0x185);
    server.wait_for_log(
        "range 0: namespace 2 is 4096+16 type2 guard 64 storage tag 16/0xffff and namespace 1 is 4096+8 type1 guard 16: \
         their metadata differs in size [copy-format-mismatch]",
    );
    assert_eq!(host.copy(1, 0, 4, &[bytes(4, 0, 4096)]).status, 0x00b);
    assert_eq!(host.memory_copy(4, 0, 4096, 2, &[blocks(1, 0, 1)]).status, 0x185);
    let within =
        |host: &mut Host, reading, writing| host.send(1, copy(1, 8, 0, 1, reading, writing), &blocks(0, 0, 1)).status;
    assert_eq!(
        [(0, 0), (PRACT, PRACT), (PRACT, 0)].map(|(reading, writing)| within(&mut host, reading, writing)),
        [0, 0, 2]
    );
    let misplaced = range(2, 1, 3, 1, narrow, tags(4));
    assert_eq!(host.send(1, copy(1, 8, 2, 1, REFERENCE, 0), &misplaced).status, 0x181);
}

/// Ranges and pieces end in different places, and a source that fails leaves the ranges before it.
#[test]
fn a_long_copy_keeps_each_block_with_its_metadata() {
    let format = format(512, 16, 2, 16, 0);
    for medium in MEDIA {
        let tables =
            [namespace(1, "16M", &format.keys()), namespace(2, "16M", &format!("{}\n{medium}", format.keys()))];
        let (_server, mut host) = start(&topology("", &tables), &[]);
        let all = format.blocks(1, 6000, tags(0));
        for (first, piece) in (0..).step_by(200).zip(all.chunks(200)) {
            assert_eq!(host.put(cmd(WRITE, 1).blocks(first, 200), format, piece).status, 0);
        }
        let ranges = [(1, 5999, 1), (0, 3, 0), (100, 4500, 100), (7, 1, 8)];
        let list = ranges.map(|(first, count, tag)| range(2, 1, first, count, format, tags(tag))).concat();
        let done = host.send(1, copy(2, 77, 2, 4, CHECKS, GUARD), &list);
        assert_eq!((done.status, done.result), (0x284, 3));
        let wanted = [&all[1..], &all[..3], &all[100..4600], &[format.unwritten()]].concat();
        for (first, piece) in (77..).step_by(200).zip(wanted.chunks(200)) {
            assert!(host.stored(2, format, first, piece.len()) == piece, "at {first}");
        }
    }
}
