use std::{fs, ops::Range, sync::Arc};

use bytes::Bytes;
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::{
    block::testing::header,
    store::{
        Direction,
        kv::{Archived, StoredBlock},
    },
    testing::seeded,
};

/// There are more columns here than the fixed part of a table holds.
const ROW_COLUMNS: Range<u8> = 0..6;
const SEGMENT: u64 = 10;

type WithCells = (StoredBlock, Vec<Option<Bytes>>);

/// Opens the archive with empty caches, and with every block marked as evicted.
fn archive(folder: &TempDir) -> Arc<ChainArchive> {
    let url = ::url::Url::from_file_path(folder.path()).unwrap().as_str().parse().unwrap();
    let record = Archived { evicted: std::iter::once(0..u64::MAX).collect(), ..Default::default() };
    Arc::new(ChainArchive::new(
        Arc::new(ArchiveClient::new(url, MemoryBudget::DEFAULT)),
        "c",
        record,
    ))
}

fn chain(numbers: impl IntoIterator<Item = u64>, mut parent: u64) -> Vec<StoredBlock> {
    let block = |number: u64| {
        let below = std::mem::replace(&mut parent, number);
        let header = header((number, &format!("m{number}")), (below, &format!("m{below}")), 0);
        StoredBlock { header, payload: Default::default() }
    };
    numbers.into_iter().map(block).collect()
}

fn cell(block: &StoredBlock, column: Column) -> Option<Bytes> {
    let is_stored = !(block.header.number() + column.index() as u64).is_multiple_of(3);
    is_stored.then(|| format!("{} {column:?}", block.header.id).into())
}

fn pack(archive: &ChainArchive, numbers: Range<u64>, blocks: &[StoredBlock]) -> Packed {
    let fill = |packer: Packer| {
        packer.finish(blocks, ROW_COLUMNS, Vec::new(), |it, column| Ok(cell(it, column)))
    };
    Attempts::default().upload(archive, numbers, fill).unwrap()
}

fn publish(archive: &ChainArchive, base: &Catalog, blocks: &[StoredBlock]) -> Option<Arc<Catalog>> {
    let start = blocks[0].header.number() / SEGMENT * SEGMENT;
    let mut draft = archive.draft(base);
    draft.catalog.segment_size = SEGMENT;
    draft.add(pack(archive, start..start + SEGMENT, blocks)).unwrap();
    draft.publish().unwrap()
}

fn read_all(
    archive: &Arc<ChainArchive>,
    numbers: Range<u64>,
) -> Result<Vec<WithCells>, StoreError> {
    let mut prefetcher = Prefetcher::new(Some(archive.clone()), Projection::ALL, numbers.end);
    let read = |block: StoredBlock| {
        prefetcher.reach(block.header.number());
        let object = archive.object(block.header.number())?.unwrap();
        let cells = Column::all(ROW_COLUMNS)
            .map(|column| object.cell(&block.header.id, column))
            .collect::<Result<_, _>>()?;
        Ok((block, cells))
    };
    archive.blocks(numbers, Direction::Up, usize::MAX)?.into_iter().map(read).collect()
}

fn expected(blocks: &[StoredBlock]) -> Vec<WithCells> {
    blocks
        .iter()
        .map(|block| (block.clone(), Column::all(ROW_COLUMNS).map(|it| cell(block, it)).collect()))
        .collect()
}

#[test]
fn objects_published_in_any_order_read_back_as_one_chain() {
    let steps = prop::collection::vec(prop_oneof![6 => Just(1u64), 1 => 2..25u64], 1..40);
    seeded(24, (steps, any::<u64>()), |(steps, seed)| {
        let rise = |number: &mut u64, step| Some(std::mem::replace(number, *number + step));
        let blocks = chain(steps.into_iter().scan(7, rise), 6);
        let folder = tempfile::tempdir().unwrap();
        let writer = archive(&folder);
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut objects: Vec<_> = blocks
            .chunk_by(|a, b| a.header.number() / SEGMENT == b.header.number() / SEGMENT)
            .collect();
        rng.shuffle(&mut objects);
        objects
            .into_iter()
            .for_each(|object| drop(publish(&writer, &writer.load().unwrap(), object).unwrap()));

        let reader = archive(&folder);
        let end = blocks.last().unwrap().header.number() + 1;
        assert_eq!(
            Vec::from_iter(reader.load().unwrap().covered().iter()),
            [Range { start: 7, end }]
        );
        assert_eq!(read_all(&reader, 7..end).unwrap(), expected(&blocks));
        for _ in 0..20 {
            let numbers = rng.u64(7..end)..rng.u64(7..=end);
            let limit = rng.usize(1..15);
            let within =
                || blocks.iter().filter(|block| numbers.contains(&block.header.number())).cloned();
            assert!(
                reader
                    .blocks(numbers.clone(), Direction::Up, limit)
                    .unwrap()
                    .into_iter()
                    .eq(within().take(limit))
            );
            assert!(
                reader
                    .blocks(numbers.clone(), Direction::Down, limit)
                    .unwrap()
                    .into_iter()
                    .eq(within().rev().take(limit))
            );
        }
    });
}

#[test]
fn a_flipped_bit_in_any_object_is_an_error_and_never_other_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let blocks = chain(11..13, 10);
    publish(&archive(&folder), &Catalog::default(), &blocks).unwrap();
    for subfolder in ["catalog", "pages", "segments"] {
        for path in fs::read_dir(folder.path().join("chains/c").join(subfolder))
            .unwrap()
            .map(|it| it.unwrap().path())
        {
            let whole = fs::read(&path).unwrap();
            for place in 0..whole.len() {
                let mut damaged = whole.clone();
                damaged[place] ^= 4;
                fs::write(&path, damaged).unwrap();
                match read_all(&archive(&folder), 11..13) {
                    Ok(found) => assert!(path.ends_with("latest") && found == expected(&blocks)),
                    Err(error) => assert!(matches!(error, StoreError::Corrupt(_)), "{error}"),
                }
            }
            fs::write(&path, whole).unwrap();
        }
    }
}

#[test]
fn of_two_writers_who_start_from_one_generation_only_the_first_publishes() {
    let folder = tempfile::tempdir().unwrap();
    let blocks = chain(10..140, 9);
    let first = archive(&folder);
    let second = archive(&folder);
    for (object, generation) in blocks.chunks(10).zip(1..) {
        let base = second.poll().unwrap();
        assert_eq!(publish(&first, &base, object).unwrap().generation, generation);
        assert_eq!(publish(&second, &base, object), None);
        // The hint only shortens the search, so a wrong one must not change the result.
        for hint in ["", "1", "999"] {
            fs::write(folder.path().join("chains/c/catalog/latest"), hint).unwrap();
            assert_eq!(archive(&folder).load().unwrap().generation, generation);
        }
    }
}

#[test]
fn an_object_must_link_and_an_assumed_parent_number_is_corrected() {
    let folder = tempfile::tempdir().unwrap();
    let blocks = chain([5, 7, 12, 13], 4);
    let archive = archive(&folder);
    let mut assumed = blocks[2..].to_vec();
    assumed[0].header.parent.number = 11;
    let catalog = publish(&archive, &Catalog::default(), &assumed).unwrap();
    let catalog = publish(&archive, &catalog, &blocks[..2]).unwrap();
    assert_eq!(archive.blocks(5..14, Direction::Up, 9).unwrap(), blocks);

    let mut stranger = chain([20], 13);
    stranger[0].header.parent.hash = "x13".parse().unwrap();
    let error = archive.draft(&catalog).add(pack(&archive, 20..30, &stranger)).unwrap_err();
    assert!(error.to_string().contains("block 20 (m20) does not link"), "{error}");
}

#[test]
fn another_attempt_at_an_object_keeps_its_name_unless_its_bytes_have_changed() {
    let folder = tempfile::tempdir().unwrap();
    let blocks = chain(11..13, 10);
    let archive = archive(&folder);
    let mut attempts = Attempts::default();
    let mut upload = |orphans: &[crate::block::Header]| {
        let fill =
            |packer: Packer| packer.finish(&blocks, ROW_COLUMNS, orphans.to_vec(), |_, _| Ok(None));
        attempts.upload(&archive, 10..20, fill).unwrap().entry
    };
    let first = upload(&[]);
    let orphans = [header((12, "x12"), (11, "m11"), 0)];
    let path = folder.path().join(archive.object_path(10, first.id).as_ref());
    assert_eq!(upload(&orphans), first, "a sound object is not packed again");

    fs::write(&path, "damaged").unwrap();
    assert_eq!((upload(&[]), archive.check(&first)), (first.clone(), Ok(())));

    fs::remove_file(&path).unwrap();
    assert_ne!(upload(&orphans).id, first.id);
    assert!(!path.exists());
}

#[test]
fn a_later_format_is_named() {
    let mut content = format::encode(&Catalog::default());
    content[0] += 1;
    let error = format::decode::<Catalog>(&content).unwrap_err().to_string();
    assert!(error.contains(&format!("format version {}", format::VERSION + 1)), "{error}");
}

#[test]
fn urls_name_a_place_and_nothing_secret() {
    for good in ["s3://b", "s3://b/some/prefix/", "gs://b/p", "az://c/p", " file:///mnt/a%20b\r"] {
        assert_eq!(good.parse::<ArchiveUrl>().unwrap().to_string(), good.trim());
    }
    for bad in [
        "",
        "/mnt/a",
        "file:a",
        "file://a/b",
        "s3:///p",
        "s3://b//p",
        "https://b/p",
        "s3://k@b",
        "s3://b:9000",
        "az://c?sig=1",
    ] {
        assert!(bad.parse::<ArchiveUrl>().is_err(), "{bad}");
    }
    let error = bucket::Bucket::new("az://c".parse().unwrap())
        .unavailable("GET https://h/c?sig=hush failed\n");
    assert_eq!(error.to_string(), "the archive is unavailable: az://c: GET https://h/c failed");
}
