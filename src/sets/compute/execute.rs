//! Execute Program. Reach is checked anew each time, and the program runs on a thread of its own.

use super::ebpf::{Arguments, Stop};
use super::programs::Code;
use super::ranges::{Asker, list_length};
use super::state;
use super::wire::*;
use crate::diagnostics::{Outcome, Refusal, ensure, refuse};
use crate::queue::{Job, Stake, Step};
use crate::sets::Io;
use crate::storage::{Store, StoreError};
use crate::threads::Work;
use crate::wire::status::INVALID_FIELD;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub fn execute(io: &mut Io) -> Result<Step, Refusal> {
    let (command, set_id) = (io.command, io.command.get(RANGE_SET_ID) as u16);
    let asker = Asker { compute: io.slot, snapshot: io.snapshot, link: io.link };
    let (code, stored) = {
        let mut state = state(io.slot)?;
        let code = state.programs.runnable(command.get(PROGRAM) as usize)?;
        ensure!(set_id == 0 || !command.is_set(NUMR), INVALID_FIELD, NUMR, "a stored range set takes no inline ranges");
        (code, (set_id != 0).then(|| state.sets.get(set_id).cloned()).transpose()?)
    };
    let listed = list_length(command.get(NUMR))?;
    ensure!(listed <= command.get(DLEN), INVALID_FIELD, DLEN, "the data is shorter than its {listed} bytes of ranges");
    let (inline, data) = io.bus.fetch(command, command.get(DLEN))?.split_at(listed as usize);
    let set = stored.map_or_else(|| asker.new_set(inline, INVALID_FIELD), Ok)?;

    let (mut memory, mut needed) = (Vec::new(), Vec::new());
    for (number, (range, uuid)) in (1..).zip(set.iter()) {
        let namespace = asker.reach(number, range.nsid)?;
        let same = namespace.uuid == *uuid;
        ensure!(
            same,
            INVALID_MEMORY_NAMESPACE,
            RANGE_SET_ID,
            "range {number}: namespace {} was deleted after the set was made",
            range.nsid
        );
        memory.push((namespace.store.clone(), *range));
        needed.push(&**namespace);
    }
    let weight = data.len() + size_of_val(memory.as_slice());
    let (mut data, parameters) = (data.to_vec(), [command.get(CPARAM1), command.get(CPARAM2)]);
    let run = move |cancel: &AtomicBool| {
        let _in_use = set;
        run(&code, &memory, &mut data, parameters, cancel).map(Step::Done)
    };
    let job = Job::new(Work::Program, Stake::Data, run).weighing(weight);
    Ok(Step::job(job.needing([io.namespace], INVALID_FIELD).needing(needed, INVALID_MEMORY_NAMESPACE)))
}

fn run(
    code: &Code,
    memory: &[(Arc<Store>, MemoryRange)],
    data: &mut [u8],
    parameters: [u64; 2],
    cancel: &AtomicBool,
) -> Outcome {
    let rams = || memory.iter().filter_map(|(store, range)| Some((store.ram()?, range)));
    let ranges: Vec<_> = rams()
        .map(|(ram, it)| ram.slice(it.start, it.length as usize))
        .collect::<Result<_, _>>()
        .map_err(StoreError::Reading)?;
    let arguments = Arguments { ranges: &ranges, data, parameters, cancel };
    let outcome = match code {
        Code::BuiltIn(run) => run(arguments),
        Code::Ebpf(program) => program.run(arguments),
    };
    rams().try_for_each(|(ram, it)| ram.mark_used(it.start, it.length.into())).map_err(StoreError::Writing)?;
    outcome.map_err(|stop| match stop {
        Stop::Cancelled => Refusal::aborted(),
        Stop::BadArgument(why) => refuse!(INVALID_FIELD, CPARAM2, "{why}"),
        Stop::Fault(why) => refuse!(INVALID_PROGRAM_DATA, PROGRAM, "{why}"),
    })
}
