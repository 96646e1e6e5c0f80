//! The cursor of a live read, which keeps a cache from replaying one answer for ever.
//!
//! It is the protocol's count of 20-second intervals, plus a term that grows along the stream.
//! With the count alone, each answer within an interval would have to push a client's cursor further
//! ahead of the clock, and clients who joined at different times would never share a URL again.

/// The protocol counts intervals from 2024-10-09T00:00:00Z.
const EPOCH_MILLIS: u64 = 1_728_432_000_000;
const INTERVAL_MILLIS: u64 = 20_000;
/// The cursor rises by this much for each unit of progress. A client that up to this many empty
/// answers have pushed ahead rejoins the shared cursor with the next data.
const PER_STEP: u64 = 1024;

/// Returns the cursor for a response, which is always above the one that the client sent.
pub fn next(now: u64, progress: u64, client: Option<u64>) -> u64 {
    let interval = now.saturating_sub(EPOCH_MILLIS) / INTERVAL_MILLIS;
    let shared = interval.saturating_add(progress.saturating_mul(PER_STEP));
    shared.max(client.map_or(0, |client| client.saturating_add(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = EPOCH_MILLIS + 1000 * INTERVAL_MILLIS;

    #[test]
    fn a_cursor_moves_forward_even_if_the_clock_does_not() {
        assert_eq!(next(NOW, 0, None), 1000);
        assert_eq!(next(NOW, 0, Some(1000)), 1001);
        assert_eq!(next(0, 0, Some(1001)), 1002);
    }

    #[test]
    fn old_and_new_clients_get_the_same_cursor_with_the_next_data() {
        let old = (0..50).fold(None, |cursor, step| Some(next(NOW, step / 10, cursor)));
        assert_eq!(next(NOW, 5, old), next(NOW, 5, None));
    }
}
