//! The features of power management, and the log of rotational media, whose spindle follows the power state.

use super::features::Query;
use crate::device::commands::context::{AdminContext, Contents, LogContext};
use crate::device::diagnostics::{Refusal, ensure, refuse};
use crate::device::media::EnduranceGroups;
use crate::device::queue::Step;
use crate::device::upkeep::Power;
use crate::spec::admin::{LSI, POWER_STATE, VALUE, WORKLOAD_HINT};
use crate::spec::command::PRP1;
use crate::spec::power::{APSTE, RotationalLog, SCE, Transition, Transitions};
use crate::spec::status::INVALID_FIELD;
use crate::spec::{Command, prefix};
use crate::util::threads::lock;
use std::sync::atomic::Ordering::Relaxed;
use zerocopy::IntoBytes;

pub fn get_state(query: &mut Query) -> Result<u32, Refusal> {
    let now = lock(query.power).settle(query.subsystem.sanitize.last_busy());
    let state = Command::default().with(POWER_STATE, query.current(now));
    Ok(state.with(WORKLOAD_HINT, query.values.workload_hint).get(VALUE) as u32)
}

pub fn set_state(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (command, last) = (context.command, Power::count(context.profile.settings) - 1);
    let (state, hint) =
        (command.get(POWER_STATE) as u8, if last == 0 { "; power_states = true adds more" } else { "" });
    ensure!(state <= last, INVALID_FIELD, POWER_STATE, "there is no power state {state}: the last is {last}{hint}");
    ensure!(command.get(WORKLOAD_HINT) <= 2, INVALID_FIELD, WORKLOAD_HINT, "that workload hint is reserved");
    context.state.features.workload_hint = command.get(WORKLOAD_HINT);
    context.connection.set_power_state(state);
    Step::DONE
}

pub fn get_transitions(query: &mut Query) -> Result<u32, Refusal> {
    let values = &query.values.saveable;
    query.deliver(values.transitions.as_bytes(), size_of::<Transitions>());
    Ok(values.is_autonomous.into())
}

pub fn set_transitions(context: &mut AdminContext) -> Result<Step, Refusal> {
    let (command, count) = (context.command, Power::count(context.profile.settings));
    let given: Transitions = prefix(context.bus.fetch(command, size_of::<Transitions>() as u64)?);
    let mut transitions = Transitions::default();
    for ((state, entry), kept) in (0..).zip(given.map(Transition::from)).zip(&mut transitions) {
        let (target, idle_ms) = (entry.target(), entry.idle_ms());
        ensure!(
            state < count || (target, idle_ms) == (0, 0),
            INVALID_FIELD,
            PRP1,
            "there is no power state {state} to leave"
        );
        let is_sound = idle_ms == 0 || (target < count && !Power::is_operational(target));
        ensure!(is_sound, INVALID_FIELD, PRP1, "state {state} leads to {target}, which is not a non-operational state");
        *kept = Transition::new().with_target(target).with_idle_ms(idle_ms).into();
    }
    let values = &mut context.state.features.saveable;
    (values.is_autonomous, values.transitions) = (command.is_set(APSTE), transitions);
    Step::DONE
}

pub fn get_spinup(query: &mut Query) -> Result<u32, Refusal> {
    Ok(query.current(query.subsystem.resets.controls_spinup.load(Relaxed)).into())
}

pub fn set_spinup(context: &mut AdminContext) -> Result<Step, Refusal> {
    context.subsystem.resets.controls_spinup.store(context.command.is_set(SCE), Relaxed);
    Step::DONE
}

/// Log 16h. The one actuator is loaded at each spinup.
pub fn rotational_log(context: &LogContext) -> Result<Contents, Refusal> {
    let (id, group) = (context.command.get(LSI), EnduranceGroups::ROTATIONAL);
    let found = context
        .subsystem
        .endurance_groups
        .as_ref()
        .and_then(|groups| groups.get(id))
        .filter(|_| id == u64::from(group));
    let found =
        found.ok_or_else(|| refuse!(INVALID_FIELD, LSI, "the rotational endurance group is {group}, not {id}"))?;
    let spinups = found.counts.spinups.load(Relaxed).min(u32::MAX.into()) as u32;
    Contents::of(&RotationalLog {
        group,
        actuators: 1,
        speed: 7200,
        spinups,
        loads: spinups,
        ..RotationalLog::default()
    })
}
