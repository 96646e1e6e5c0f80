//! `eth_getLogs`

use std::ops::ControlFlow;

use super::{
    Missing, Stop, View,
    range::{self, Tally},
};
use crate::{
    api::rpc::{
        error::RpcError,
        log_filter::{Blocks, LogFilter},
        params::BlockId,
    },
    index::Scan,
    kinds::evm::{
        Rows,
        render::{Removed, matching_logs, object},
    },
};

pub fn get_logs(view: &View, out: &mut Vec<u8>) -> Result<(), Stop> {
    let LogFilter { blocks, query, .. } = view.params.get(0, LogFilter::parse)?;
    let chain = view.chain;
    out.push(b'[');
    match blocks {
        Blocks::One(id) => {
            let block =
                view.find(id).map_err(|it| it.or_error(|| RpcError::server("unknown block")))?;
            let number = block.header.number();
            view.prepare_for(number..number + 1)?;
            matching_logs(out, &Rows::shared(chain, &block)?, &query, Removed::No, b',')?;
        }
        Blocks::Range { from, to } if [from, to].contains(&BlockId::Pending) => {
            return Err(RpcError::invalid_params("pending logs are not supported").into());
        }
        Blocks::Range { from, to } => {
            let numbers = range::numbers(view, from, to, Missing::Logs)?;
            let mut tally = Tally::new(view, &numbers);
            let mut scan = Scan::below(chain, &view.snapshot, &query, numbers.end);
            let _ = scan.for_each(numbers, |id| {
                view.check_wanted()?;
                let count =
                    matching_logs(out, &Rows::stored(chain, id)?, &query, Removed::No, b',')?;
                tally.add(id.number, count, out.len())?;
                Ok::<_, Stop>(ControlFlow::Continue(()))
            })?;
        }
    }
    object::close(out, b']');
    Ok(())
}
