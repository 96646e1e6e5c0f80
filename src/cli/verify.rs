//! `blocklog verify`

use std::{
    io::{self, Write},
    ops::RangeInclusive,
};

use anyhow::{bail, ensure};

use super::{offline::OfflineArgs, remote_args::WaiverArgs, values};
use crate::{
    block::MAX_NUMBER,
    chain::Chain,
    maintain::{
        archiving, refetch,
        salvage::salvage,
        verify::{Audit, Bookmark, Fault, FaultKind, Part, audit, verify},
    },
    ranges::{half_open, span},
    shell, streams, text,
};

const FROM_BACKUP: &str = "Restore a backup";

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Rebuild the rows, indexes and manifests that are wrong or missing, and replace damaged tables and archived objects
    #[arg(long)]
    repair: bool,

    /// Also check each EVM block against the hashes in its header
    #[arg(long)]
    proofs: bool,

    /// Check only the segments with these blocks, both ends included, and no streams
    #[arg(long, value_name = "FIRST..LAST", value_parser = values::range)]
    range: Option<RangeInclusive<u64>>,

    /// Leave out what an interrupted check found sound
    #[arg(long)]
    resume: bool,

    #[command(flatten)]
    waivers: WaiverArgs,

    #[command(flatten)]
    store: OfflineArgs,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut offline =
        if args.repair { args.store.open(false)? } else { args.store.open_to_read()? };
    let bookmark = Bookmark::new(offline.store.path(), args.resume);
    let mut lines = Vec::new();
    let mut left = 0;
    let is_whole_store = offline.is_whole_store() && args.range.is_none();
    let numbers = args.range.as_ref().map_or(0..u64::MAX, half_open);
    let mut checked_blocks = 0;
    let checks_tables = is_whole_store && bookmark.begin(Part::Tables, &(0..1)).is_empty();
    match checks_tables.then(|| offline.store.damaged_table()).flatten() {
        Some(error) if args.repair => {
            salvage(&offline.store, &offline.chains)?;
            lines.push(format!("a table: {error}. All else was copied to new files"));
        }
        Some(error) => {
            let command = shell::command("verify --repair", offline.store.path());
            lines.push(format!("a table: {error}. Run: {command}"));
            left += 1;
        }
        None if checks_tables => bookmark.note_sound(Part::Tables, 0..1),
        None => {}
    }
    if args.repair {
        drop(offline);
        offline = args.store.open(true)?;
    }
    for chain in offline.chosen() {
        let last = chain.segment_of((numbers.end - 1).min(MAX_NUMBER));
        let segments =
            chain.segment_of(numbers.start.min(MAX_NUMBER)).start..last.end.max(numbers.end);
        let archived = archiving::check(
            chain,
            &segments,
            args.repair,
            &bookmark,
            &offline.progress("verify archive", chain),
        );
        // A damaged object of evicted blocks would only be reported again, block by block.
        let is_local = |fault: &Fault| {
            chain
                .archived()
                .evicted
                .from(*fault.numbers.start())
                .is_none_or(|it| it.start > *fault.numbers.end())
        };
        let is_readable = archived.iter().all(|it| it.is_repaired || is_local(it));
        let findings = is_readable.then(|| {
            verify(chain, &segments, args.repair, &bookmark, &offline.progress("verify", chain))
        });
        let findings = findings.transpose()?.unwrap_or_default();
        let name = chain.name();
        let state = chain.state();
        lines.push(format!("chain {name}: {} blocks checked", findings.blocks));
        if !findings.left_out.is_empty() {
            let numbers = findings.left_out.excerpt();
            lines.push(format!("chain {name}: blocks {numbers} were checked by an earlier run"));
        }
        checked_blocks += findings.blocks + findings.left_out.count();
        let repair = state.command("verify --repair") + &args.store.archive_flag();
        for fault in archived.iter().chain(&findings.faults) {
            let remedy = match fault {
                Fault { is_repaired: true, .. } => "Repaired".to_owned(),
                Fault { kind: FaultKind::Archive, .. } => match chain.is_replica() {
                    true => "Repair it on the primary, with its payloads whole".to_owned(),
                    false => format!("With its payloads whole, run: {repair}"),
                },
                Fault { kind: FaultKind::Catalog, .. } => {
                    "Check --archive and the credentials".to_owned()
                }
                Fault { kind, .. } if kind.is_derived() => format!("Run: {repair}"),
                Fault { kind: FaultKind::Payloads | FaultKind::Orphans, numbers, .. } => {
                    format!("Restore them: {}", state.backfill_command(numbers))
                }
                Fault { kind: FaultKind::Content, .. } => {
                    "The source sent them so. Take them from another".to_owned()
                }
                _ => FROM_BACKUP.to_owned(),
            };
            lines.push(format!("chain {name}: {fault}. {remedy}"));
            left += u64::from(!fault.is_repaired);
        }
        if let Some(notice) = refetch::unfinished(chain)? {
            lines.push(format!("chain {name}: {notice}"));
            left += 1;
        }
        if args.proofs && is_readable {
            let waivers = &args.waivers.allow_unproven;
            let audit = audit(chain, &numbers, waivers, &offline.progress("proofs", chain))?;
            left += audit.as_ref().map_or(0, |audit| audit.faults.len() as u64);
            lines.extend(describe(chain, audit).iter().map(|line| format!("chain {name}: {line}")));
        }
    }
    bookmark.finish();
    if let Some(range) = args.range.as_ref().filter(|_| checked_blocks == 0 && left == 0) {
        bail!("no block in --range {} is stored", span(range));
    }
    if is_whole_store {
        let mut faults = Vec::new();
        let checked = streams::verify(&offline.store, |path, error| {
            faults.push(format!("stream {}: {error}", text::excerpt(path)));
        });
        match checked {
            Ok(count) => lines.push(format!("{count} streams checked")),
            Err(error) => faults.push(format!("the list of streams: {error}")),
        }
        let records = offline.store.check_records().into_iter();
        faults.extend(records.map(|(family, error)| format!("column family {family}: {error}")));
        left += faults.len() as u64;
        lines.extend(faults.into_iter().map(|fault| format!("{fault}. {FROM_BACKUP}")));
    }
    // The exit status must report the faults even if the output has been closed.
    let mut out = io::stdout().lock();
    let _ = lines.iter().try_for_each(|line| writeln!(out, "{}", text::printable(line.as_bytes())));
    ensure!(left == 0, "the store has {left} {}", if left == 1 { "fault" } else { "faults" });
    Ok(writeln!(out, "The store is sound.")?)
}

fn describe(chain: &Chain, audit: Option<Audit>) -> Vec<String> {
    let Some(audit) = audit else { return vec!["its kind of block has no proofs".to_owned()] };
    let checks = match Vec::from_iter(audit.evidence.checks()).join(", ") {
        none if none.is_empty() => "No check holds".to_owned(),
        checks => format!("These checks hold: {checks}"),
    };
    let Audit { proven, unproven, .. } = audit;
    let failing = audit.failing().count();
    let mut lines =
        vec![format!("{proven} blocks proven, {unproven} unproven, {failing} failing. {checks}")];
    lines.extend(
        audit
            .shortfalls
            .iter()
            .map(|(cause, count)| format!("unproven, for {count} blocks: {cause}")),
    );
    for (cause, numbers) in &audit.faults {
        let Some((lowest, highest)) = numbers.iter().next().zip(numbers.iter().next_back()) else {
            continue;
        };
        let range = span(&(lowest.start..=highest.end - 1));
        let command = chain.state().command(&format!("backfill --refetch --range {range}"));
        lines.push(format!(
            "proofs of blocks {}: {cause}. Replace them: {command} <source>",
            numbers.excerpt()
        ));
    }
    lines
}
