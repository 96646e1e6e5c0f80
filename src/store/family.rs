//! The column families. `schema/store.md` says what each one holds.

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ColumnFamily {
    Meta,
    Canonical,
    Forks,
    Finality,
    Blocks,
    Journal,
    Segments,
    Streams,
    Records,
    Producers,
    Rows,
    Indexes,
    Dictionaries,
    Views,
}

impl ColumnFamily {
    pub const ALL: [Self; 14] = [
        Self::Meta,
        Self::Canonical,
        Self::Forks,
        Self::Finality,
        Self::Blocks,
        Self::Journal,
        Self::Segments,
        Self::Streams,
        Self::Records,
        Self::Producers,
        Self::Rows,
        Self::Indexes,
        Self::Dictionaries,
        Self::Views,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Canonical => "canonical",
            Self::Forks => "forks",
            Self::Finality => "finality",
            Self::Blocks => "blocks",
            Self::Journal => "journal",
            Self::Segments => "segments",
            Self::Streams => "streams",
            Self::Records => "records",
            Self::Producers => "producers",
            Self::Rows => "rows",
            Self::Indexes => "indexes",
            Self::Dictionaries => "dictionaries",
            Self::Views => "views",
        }
    }
}
