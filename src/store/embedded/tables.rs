//! The redb tables of the embedded store, and the transactions on them.

use super::error::Fault;
use crate::model::logouts::Logout;
use crate::store::contents::{FIRST_FORMAT, NEWEST_FORMAT, check_format, parse_key};
use crate::store::{Change, Collection, Contents, Entry, StoreError, StoreVersion};
use redb::{
    Database, ReadableDatabase, ReadableTable, TableDefinition, TableError, WriteTransaction,
};
use std::collections::BTreeSet;
use std::path::Path;

/// Metadata: `format`, `revision`, `id`, `imported`, and `commits`, which counts logout commits
/// too.
const META: TableDefinition<&str, u64> = TableDefinition::new("ezauthz");
/// Maps an object's path to its created revision, modified revision and JSON.
const OBJECTS: TableDefinition<&str, (u64, u64, &str)> = TableDefinition::new("objects");
const LOGOUTS: TableDefinition<&str, ()> = TableDefinition::new("logouts");

/// Begins a write, and counts the commit. Two-phase commit makes redb report a damaged commit; with
/// one phase, it would assume an unfinished one and silently roll back.
fn begin(database: &Database) -> Result<WriteTransaction, Fault> {
    let mut transaction = database.begin_write()?;
    transaction.set_two_phase_commit(true);
    let mut meta = transaction.open_table(META)?;
    let commits = meta.get("commits")?.map_or(0, |last| last.value());
    meta.insert("commits", commits + 1)?;
    drop(meta);
    Ok(transaction)
}

pub fn check(database: &Database, path: &Path) -> Result<(), Fault> {
    let format = match database.begin_read()?.open_table(META) {
        Err(TableError::TableDoesNotExist(_)) => None,
        meta => meta?.get("format")?.map(|format| format.value()),
    };
    let foreign = || {
        let path = path.display();
        StoreError::Unusable(format!("{path} is another program's; set `admin.store.path`"))
    };
    format.ok_or_else(foreign).and_then(|it| check_format(it, "the store")).map_err(Fault::Ours)
}

pub fn commits(database: &Database) -> Result<u64, Fault> {
    Ok(database.begin_read()?.open_table(META)?.get("commits")?.map_or(0, |count| count.value()))
}

pub fn version(database: &Database) -> Result<StoreVersion, Fault> {
    let meta = database.begin_read()?.open_table(META)?;
    let number = |name: &str| meta.get(name).map(|found| found.map(|number| number.value()));
    Ok(StoreVersion {
        id: number("id")?,
        imported: number("imported")?.unwrap_or(0),
        writes: number("revision")?.unwrap_or(0),
        ..StoreVersion::default()
    })
}

fn lay_out(transaction: &WriteTransaction, id: u64) -> Result<(), Fault> {
    let mut meta = transaction.open_table(META)?;
    if meta.get("format")?.is_none() {
        meta.insert("format", FIRST_FORMAT)?;
    }
    meta.insert("id", id)?;
    transaction.open_table(OBJECTS)?;
    transaction.open_table(LOGOUTS)?;
    Ok(())
}

/// Writes the format and id, and creates any missing table. For a new file, or one without an id.
pub fn identify(database: &Database, id: u64) -> Result<(), Fault> {
    let transaction = begin(database)?;
    lay_out(&transaction, id)?;
    Ok(transaction.commit()?)
}

pub fn read(database: &Database) -> Result<Contents, Fault> {
    let version = version(database)?;
    let mut contents = Contents { revision: version.writes, version, ..Contents::default() };
    for row in database.begin_read()?.open_table(OBJECTS)?.iter()? {
        let (path, stored) = row?;
        let (created, modified, json) = stored.value();
        let key = parse_key(path.value()).map_err(Fault::Ours)?;
        contents.entries.insert(key, Entry { json: json.into(), created, modified });
    }
    Ok(contents)
}

pub fn write(database: &Database, changes: &[Change]) -> Result<(), Fault> {
    commit(begin(database)?, changes)
}

pub fn replace(database: &Database, id: u64, imported: u64, all: &[Change]) -> Result<(), Fault> {
    let transaction = begin(database)?;
    transaction.delete_table(OBJECTS)?;
    lay_out(&transaction, id)?;
    transaction.open_table(META)?.insert("imported", imported)?;
    commit(transaction, all)
}

fn commit(transaction: WriteTransaction, changes: &[Change]) -> Result<(), Fault> {
    {
        let (mut meta, mut objects) =
            (transaction.open_table(META)?, transaction.open_table(OBJECTS)?);
        let revision = meta.get("revision")?.map_or(0, |last| last.value()) + 1;
        meta.insert("revision", revision)?;
        for (key, json) in changes {
            let path = key.to_string();
            let created = objects.remove(&*path)?.map_or(revision, |earlier| earlier.value().0);
            if let Some(json) = json {
                objects.insert(&*path, (created, revision, &**json))?;
            }
        }
        let mut format = FIRST_FORMAT;
        for name in Collection::NEWEST.map(Collection::name) {
            // `0` sorts just after `/`.
            if objects.range(&*format!("{name}/")..&*format!("{name}0"))?.next().is_some() {
                format = NEWEST_FORMAT;
            }
        }
        meta.insert("format", format)?;
    }
    Ok(transaction.commit()?)
}

pub fn read_logouts(database: &Database) -> Result<BTreeSet<Logout>, Fault> {
    let mut stored = BTreeSet::new();
    for row in database.begin_read()?.open_table(LOGOUTS)?.iter()? {
        stored.extend(Logout::parse(row?.0.value()));
    }
    Ok(stored)
}

pub fn add_logouts(
    database: &Database,
    added: &[Logout],
    floor: Option<Logout>,
) -> Result<(), Fault> {
    let transaction = begin(database)?;
    let mut table = transaction.open_table(LOGOUTS)?;
    for logout in added {
        table.insert(logout.to_string().as_str(), ())?;
    }
    if let Some(floor) = floor {
        table.retain_in(..floor.to_string().as_str(), |_, ()| false)?;
    }
    drop(table);
    Ok(transaction.commit()?)
}
