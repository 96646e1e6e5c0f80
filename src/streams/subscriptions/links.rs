//! The streams of one subscription, each with its tail and how far it was acknowledged.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Bound::{Excluded, Unbounded},
    sync::Arc,
};

use serde::Serialize;

use super::{SubscriptionError, glob};
use crate::{
    prefix::{Prefix, any_covers},
    store::{
        Batch, Direction, Read, Snapshot, StoreError,
        kv::{LinkKey, LinkRecord, OwnerKey, StreamId, StreamKey, SubscriptionRecord, Target},
    },
    streams::{Offset, StreamPath, StreamState, change::Update, list::streams_under},
    text::excerpt,
};

const MAX_EXPLICIT: usize = 10_000;
/// The most streams that a new subscription may match, because all are linked in one batch.
const MAX_MATCHES_AT_CREATION: usize = 100_000;
/// The most streams that one wake lists. Other pending streams come with the next wake.
const MAX_IN_WAKE: usize = 1000;

#[derive(Debug, Clone, Default)]
struct Link {
    explicit: bool,
    /// The latest incarnation that was seen at the path. It may have been deleted since.
    stream: StreamId,
    acked: u64,
    /// The stream's committed state, or `None` while there is no stream at the path.
    state: Option<StreamState>,
}

impl Link {
    fn at_tail(state: Option<&StreamState>, explicit: bool) -> Self {
        let (stream, acked) = state.map(|state| (state.record.id, state.tail)).unwrap_or_default();
        Self { explicit, stream, acked, state: state.cloned() }
    }

    fn is_pending(&self) -> bool {
        self.state.as_ref().is_some_and(|state| state.tail > self.acked)
    }
}

/// A link as clients see it, in a wake or in a subscription's description.
#[derive(Debug, Clone, Serialize)]
pub struct LinkView {
    pub path: Arc<str>,
    pub link_type: &'static str,
    pub acked_offset: Offset,
    pub tail_offset: Offset,
    pub has_pending: bool,
    #[serde(skip)]
    stream: StreamId,
}

pub struct Links {
    subscription: Arc<str>,
    /// The prefixes of the key that made the subscription. No stream outside them is linked.
    within: Vec<Prefix>,
    pattern: Option<String>,
    /// The path of the wake stream. The pattern never matches it, so that a subscription is not
    /// woken by its own wake events.
    wake_stream: Option<Arc<str>>,
    links: BTreeMap<StreamPath, Link>,
    pending: BTreeSet<StreamPath>,
    /// The last path that the previous wake listed, if not all pending streams fitted in it.
    overflowed_at: Option<StreamPath>,
}

impl Links {
    fn new(record: &SubscriptionRecord, within: Vec<Prefix>) -> Self {
        let wake_stream = match &record.config.target {
            Target::WakeStream(path) => Some(path.clone()),
            Target::Webhook(_) => None,
        };
        Self {
            subscription: record.id.clone(),
            within,
            pattern: record.config.pattern.clone(),
            wake_stream,
            links: BTreeMap::new(),
            pending: BTreeSet::new(),
            overflowed_at: None,
        }
    }

    /// Finds the streams of a new subscription, and links them at their tails.
    pub fn find(
        snapshot: &Snapshot,
        record: &SubscriptionRecord,
        within: Vec<Prefix>,
    ) -> Result<Self, SubscriptionError> {
        let mut links = Self::new(record, within);
        let start = record.config.pattern.as_deref().map(glob::literal_prefix);
        for stream in start.into_iter().flat_map(|start| streams_under(snapshot, start)) {
            let stream = stream?;
            if !stream.deleted && links.matches(&stream.path) {
                let path = StreamPath::stored(&stream.path);
                links.set(path, Link::at_tail(Some(&StreamState::load(snapshot, stream)?), false));
            }
            if links.links.len() > MAX_MATCHES_AT_CREATION {
                let what = "streams that match a new subscription";
                return Err(SubscriptionError::TooMany(what, MAX_MATCHES_AT_CREATION));
            }
        }
        let with_state = |path| {
            let path = StreamPath::stored(path);
            Ok((look_up(snapshot, &path)?, path))
        };
        let named =
            record.config.streams.iter().map(with_state).collect::<Result<_, StoreError>>()?;
        links.add(named, &mut Batch::default())?;
        Ok(links)
    }

    /// Loads a subscription's stored links, and brings them up to date with their streams.
    pub fn load(
        snapshot: &Snapshot,
        record: &SubscriptionRecord,
        batch: &mut Batch,
    ) -> Result<Self, StoreError> {
        let within = snapshot.get(&OwnerKey(&record.id))?.unwrap_or_else(|| Prefix::ALL.into());
        let mut links = Self::new(record, within);
        for stored in snapshot.scan(LinkKey::all_of(&record.id), Direction::Up, usize::MAX)? {
            let LinkRecord { path, explicit, stream, acked } = stored;
            let path = StreamPath::stored(&path);
            links.set(path.clone(), Link { explicit, stream, acked, state: None });
            let update = look_up(snapshot, &path)?.map_or(Update::Gone(stream), Update::Live);
            links.apply(&path, &update, batch);
        }
        Ok(links)
    }

    /// Returns the prefixes of the key that made the subscription.
    pub fn owner(&self) -> &[Prefix] {
        &self.within
    }

    /// Refuses a caller whose prefixes do not cover those of the key that made the subscription.
    pub fn check_owner(&self, caller: &[Prefix]) -> Result<(), SubscriptionError> {
        let is_covered = self.within.iter().all(|own| any_covers(caller, own.as_str()));
        is_covered.then_some(()).ok_or(SubscriptionError::OtherOwner)
    }

    fn matches(&self, path: &str) -> bool {
        self.wake_stream.as_deref() != Some(path)
            && any_covers(&self.within, path)
            && self.pattern.as_ref().is_some_and(|pattern| glob::matches(pattern, path))
    }

    /// Applies a change to a stream. An update that is older than what a scan has found already
    /// changes nothing.
    pub(in crate::streams) fn apply(
        &mut self,
        path: &StreamPath,
        update: &Update,
        batch: &mut Batch,
    ) {
        let known = self.links.get(path).cloned();
        let Some(mut link) = known.or_else(|| self.matches(path.as_str()).then(Link::default))
        else {
            return;
        };
        match update {
            Update::Live(state) if state.record.id > link.stream => {
                link.stream = state.record.id;
                link.acked = 0;
                link.state = Some(state.clone());
            }
            Update::Live(state) if state.record.id == link.stream => {
                link.state =
                    link.state.filter(|known| known.tail > state.tail).or(Some(state.clone()));
            }
            Update::Gone(id) if *id >= link.stream && link.explicit => {
                link.acked = 0;
                link.state = None;
            }
            Update::Gone(id) if *id >= link.stream => return self.forget(path, batch),
            _ => return,
        }
        self.set(path.clone(), link);
    }

    /// Links streams by name. A stream that is linked already keeps its acknowledged position.
    pub fn add(
        &mut self,
        named: Vec<(Option<StreamState>, StreamPath)>,
        batch: &mut Batch,
    ) -> Result<(), SubscriptionError> {
        if let Some((_, path)) = named.iter().find(|it| !any_covers(&self.within, it.1.as_str())) {
            return Err(SubscriptionError::Outside(excerpt(path.as_str())));
        }
        let is_new = |path| self.links.get(path).is_none_or(|link| !link.explicit);
        let new: BTreeSet<_> =
            named.iter().map(|(_, path)| path).filter(|path| is_new(*path)).collect();
        if new.len() + self.explicit().count() > MAX_EXPLICIT {
            return Err(SubscriptionError::TooMany(
                "explicit streams in a subscription",
                MAX_EXPLICIT,
            ));
        }
        for (state, path) in named {
            let known = self.links.get(&path).map(|link| Link { explicit: true, ..link.clone() });
            // A stream that matches the pattern but has no link was just created, so it is unread.
            let unread =
                self.matches(path.as_str()).then(|| Link { explicit: true, ..Link::default() });
            self.store(
                path,
                known.or(unread).unwrap_or_else(|| Link::at_tail(state.as_ref(), true)),
                batch,
            );
        }
        Ok(())
    }

    /// Removes an explicit link. If the stream also matches the pattern, it stays linked by that.
    pub fn remove(&mut self, path: &StreamPath, batch: &mut Batch) {
        match self.links.get(path).cloned() {
            Some(link) if link.state.is_some() && self.matches(path.as_str()) => {
                self.store(path.clone(), Link { explicit: false, ..link }, batch);
            }
            _ => self.forget(path, batch),
        }
    }

    /// Moves cursors forward, all of them or none. An offset of a stream that has been deleted or
    /// unlinked meanwhile is ignored, so that the rest of the work still counts.
    pub fn ack(
        &mut self,
        acks: &[(StreamPath, Offset)],
        batch: &mut Batch,
    ) -> Result<(), SubscriptionError> {
        let mut moves = Vec::new();
        for (path, offset) in acks {
            let Some(state) = self.links.get(path).and_then(|link| link.state.as_ref()) else {
                continue;
            };
            let is_from_this_stream =
                [state.tail_offset().high, state.record.id.0].contains(&offset.high);
            let position = offset.position();
            if position > state.tail && is_from_this_stream {
                return Err(SubscriptionError::AckPastTail(excerpt(path.as_str())));
            }
            if position <= state.tail && offset.high == state.offset(position).high {
                moves.push((path, state.record.id, position));
            }
        }
        moves.into_iter().for_each(|(path, stream, to)| self.advance(path, stream, to, batch));
        Ok(())
    }

    /// Acknowledges the tails that a wake announced.
    pub fn ack_tails(&mut self, announced: &[LinkView], batch: &mut Batch) {
        for view in announced {
            self.advance(
                &StreamPath::stored(&view.path),
                view.stream,
                view.tail_offset.position(),
                batch,
            );
        }
    }

    fn advance(&mut self, path: &StreamPath, stream: StreamId, acked: u64, batch: &mut Batch) {
        let is_behind =
            |link: &&Link| link.stream == stream && link.state.is_some() && link.acked < acked;
        if let Some(link) = self.links.get(path).filter(is_behind) {
            self.store(path.clone(), Link { acked, ..link.clone() }, batch);
        }
    }

    /// Returns the paths of the streams that are linked by name.
    pub fn explicit(&self) -> impl Iterator<Item = &StreamPath> {
        self.links.iter().filter(|(_, link)| link.explicit).map(|(path, _)| path)
    }

    pub fn first_pending(&self) -> Option<&StreamPath> {
        self.pending.first()
    }

    pub fn all(&self) -> Vec<LinkView> {
        self.links.iter().map(view).collect()
    }

    /// Lists the streams for a wake: the pending ones first, and others while there is room. If not
    /// all pending streams fit, the next wake starts after the last one listed.
    pub fn for_wake(&mut self) -> Vec<LinkView> {
        let after = self.overflowed_at.as_ref();
        let later =
            self.pending.range::<StreamPath, _>((after.map_or(Unbounded, Excluded), Unbounded));
        let earlier = self.pending.iter().take_while(|path| Some(*path) <= after);
        let pending = later.chain(earlier).filter_map(|path| self.links.get_key_value(path));
        let others = self.links.iter().filter(|(_, link)| !link.is_pending());
        let views: Vec<_> = pending.chain(others).take(MAX_IN_WAKE).map(view).collect();
        let last = views.last().filter(|_| self.pending.len() > MAX_IN_WAKE);
        self.overflowed_at = last.map(|view| StreamPath::stored(&view.path));
        views
    }

    pub fn save_all(&self, batch: &mut Batch) {
        if self.within != Prefix::ALL {
            batch.put(&OwnerKey(&self.subscription), &self.within);
        }
        self.links.iter().for_each(|(path, link)| self.save(path, link, batch));
    }

    pub fn delete_all(&self, batch: &mut Batch) {
        batch.delete(&OwnerKey(&self.subscription));
        for path in self.links.keys() {
            batch.delete(&LinkKey::new(&self.subscription, path.as_str()));
        }
    }

    fn save(&self, path: &StreamPath, link: &Link, batch: &mut Batch) {
        let Link { explicit, stream, acked, .. } = *link;
        let record = LinkRecord { path: path.to_shared(), explicit, stream, acked };
        batch.put(&LinkKey::new(&self.subscription, path.as_str()), &record);
    }

    fn store(&mut self, path: StreamPath, link: Link, batch: &mut Batch) {
        self.save(&path, &link, batch);
        self.set(path, link);
    }

    fn set(&mut self, path: StreamPath, link: Link) {
        if link.is_pending() {
            self.pending.insert(path.clone());
        } else {
            self.pending.remove(&path);
        }
        self.links.insert(path, link);
    }

    fn forget(&mut self, path: &StreamPath, batch: &mut Batch) {
        self.pending.remove(path);
        if self.links.remove(path).is_some() {
            batch.delete(&LinkKey::new(&self.subscription, path.as_str()));
        }
    }
}

pub fn look_up(snapshot: &Snapshot, path: &StreamPath) -> Result<Option<StreamState>, StoreError> {
    let record = snapshot.get(&StreamKey::new(path.as_str()))?.filter(|record| !record.deleted);
    record.map(|record| StreamState::load(snapshot, record)).transpose()
}

fn view((path, link): (&StreamPath, &Link)) -> LinkView {
    let offset = |of: fn(&StreamState, u64) -> Offset| {
        link.state.as_ref().map_or(Offset::ZERO, |state| of(state, link.acked))
    };
    LinkView {
        path: path.to_shared(),
        link_type: if link.explicit { "explicit" } else { "glob" },
        acked_offset: offset(StreamState::offset),
        tail_offset: offset(|state, _| state.tail_offset()),
        has_pending: link.is_pending(),
        stream: link.stream,
    }
}
