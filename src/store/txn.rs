//! A batch that can read its own writes.
//!
//! There is no isolation: the caller must be the only writer of the keys that it touches.

use std::{cmp::Ordering, collections::BTreeMap, ops::Range, sync::Arc};

use super::{
    Batch, Direction, Read, Store, StoreError,
    batch::Change,
    codec::{Key, Value},
    family::ColumnFamily,
    kv::{PriorValue, Undo},
    read::encode_range,
};

/// What a key held, or why that could not be read.
type Before = Result<Option<Vec<u8>>, StoreError>;

/// Changes that are staged in memory until `commit`. Reads see them on top of the stored data.
pub struct Txn {
    store: Arc<Store>,
    staged: BTreeMap<(ColumnFamily, Vec<u8>), Change>,
    size: usize,
    /// While an undo record is being made, this holds the earlier value of each key that changed.
    recorded: Option<BTreeMap<Vec<u8>, Before>>,
}

impl Txn {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, staged: BTreeMap::new(), size: 0, recorded: None }
    }

    pub fn put<K: Key>(&mut self, key: &K, value: &K::Value) {
        self.stage(key, Change::Put(value.to_bytes()));
    }

    pub fn delete<K: Key>(&mut self, key: &K) {
        self.stage(key, Change::Delete);
    }

    fn stage<K: Key>(&mut self, key: &K, change: Change) {
        let encoded = key.encode();
        if let Some(recorded) = &mut self.recorded {
            debug_assert_eq!(K::FAMILY, ColumnFamily::Views);
            let before = || match self.staged.get(&(K::FAMILY, encoded.clone())) {
                Some(Change::Put(bytes)) => Ok(Some(bytes.to_vec())),
                Some(_) => Ok(None),
                None => self.store.snapshot().with(key, |bytes| Ok(bytes.to_vec())),
            };
            recorded.entry(encoded.clone()).or_insert_with(before);
        }
        self.stage_raw(K::FAMILY, encoded, change);
    }

    fn stage_raw(&mut self, family: ColumnFamily, key: Vec<u8>, change: Change) {
        self.size += change.size(&key);
        self.staged.insert((family, key), change);
    }

    /// Starts an undo record. Until `take_undo`, every change must be in the `views` column family.
    pub fn record(&mut self) {
        self.recorded = Some(BTreeMap::new());
    }

    /// Ends the undo record and returns it, or returns `None` if none was started.
    pub fn take_undo(&mut self) -> Result<Option<Undo>, StoreError> {
        let Some(recorded) = self.recorded.take() else { return Ok(None) };
        let changes =
            recorded.into_iter().map(|(key, before)| Ok(PriorValue { key, value: before? }));
        Ok(Some(Undo(changes.collect::<Result<_, StoreError>>()?)))
    }

    /// Stages the changes that put back the values in an undo record.
    pub fn undo(&mut self, undo: Undo) {
        for PriorValue { key, value } in undo.0 {
            let change = value.map_or(Change::Delete, |bytes| Change::Put(bytes.into()));
            self.stage_raw(ColumnFamily::Views, key, change);
        }
    }

    /// The bytes staged since the last commit.
    pub fn size(&self) -> usize {
        self.size
    }

    /// Writes `batch` and then the staged changes in one atomic write, and empties the transaction.
    /// A transaction cannot delete ranges itself, so such deletes go in `batch`.
    pub fn commit(&mut self, mut batch: Batch) -> Result<(), StoreError> {
        self.move_into(&mut batch);
        if batch.is_empty() { Ok(()) } else { self.store.commit(batch) }
    }

    /// Moves the staged changes into `batch`. Do not read through the transaction until that batch
    /// is durable, because the changes are not visible meanwhile.
    pub fn move_into(&mut self, batch: &mut Batch) {
        for ((family, key), change) in std::mem::take(&mut self.staged) {
            batch.push(family, key, change);
        }
        self.size = 0;
    }
}

fn staged_value<V: Value>(change: &Change) -> Result<Option<V>, StoreError> {
    match change {
        Change::Put(bytes) => V::from_bytes(bytes).map(Some),
        Change::Delete | Change::DeleteUpTo(_) => Ok(None),
        Change::Rewrite(_) => unreachable!("a transaction stages only puts and deletes"),
    }
}

impl Read for Txn {
    fn get<K: Key>(&self, key: &K) -> Result<Option<K::Value>, StoreError> {
        match self.staged.get(&(K::FAMILY, key.encode())) {
            Some(change) => staged_value(change),
            None => self.store.snapshot().get(key),
        }
    }

    fn scan<K: Key>(
        &self,
        range: Range<K>,
        direction: Direction,
        limit: usize,
    ) -> Result<Vec<K::Value>, StoreError> {
        let mut values = Vec::new();
        let Some(range) = encode_range(&range) else { return Ok(values) };
        let mut staged =
            self.staged.range((K::FAMILY, range.start.clone())..(K::FAMILY, range.end.clone()));
        let mut staged = std::iter::from_fn(|| match direction {
            Direction::Up => staged.next(),
            Direction::Down => staged.next_back(),
        })
        .peekable();
        let snapshot = self.store.snapshot();
        let mut stored = snapshot.cursor(K::FAMILY, range, direction);

        while values.len() < limit {
            let entry = stored.entry()?;
            // The order is `Less` if the staged key comes first. If the keys are equal, the staged
            // value hides the stored one.
            let order = match (staged.peek(), entry, direction) {
                (None, None, _) => break,
                (Some(_), None, _) => Ordering::Less,
                (None, Some(_), _) => Ordering::Greater,
                (Some(((_, ours), _)), Some((theirs, _)), Direction::Up) => ours[..].cmp(theirs),
                (Some(((_, ours), _)), Some((theirs, _)), Direction::Down) => theirs.cmp(ours),
            };
            if let Some((_, change)) = staged.next_if(|_| order.is_le()) {
                values.extend(staged_value(change)?);
            } else if let Some((_, bytes)) = entry {
                values.push(K::Value::from_bytes(bytes)?);
            }
            if order.is_ge() {
                stored.advance();
            }
        }
        Ok(values)
    }
}
