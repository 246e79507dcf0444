//! What must hold for any configuration and any order of events. Each invariant is checked in exactly one place.

use std::cell::RefCell;
use std::collections::BTreeSet;

macro_rules! invariants {
    ($($name:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(super) enum Invariant { $($name,)* }

        impl Invariant {
            pub const ALL: &[Self] = &[$(Self::$name,)*];
        }
    };
}

invariants! {
    // Starting.
    NumberIsUnique,
    DependenciesGateTheStart,
    ReplacedJobWaitsForItsBeforeJobs,
    RestartWaitsForItsTasks,
    DueJobStarts,
    NoStartWhileStopping,
    HeldJobDoesNotStart,
    HeldJobShowsStopped,
    ReloadKeepsTheHold,
    OneRunForOneEvent,
    HookRuns,
    ScheduleGoesOn,
    RestartsKeepTheirBudget,
    // Stopping.
    StopEventsAlternate,
    StoppedMeansGone,
    KillWaitsItsTime,
    DependantsStopFirst,
    HigherPriorityStopsFirst,
    NothingIsLeft,
    // Rollouts and commands.
    SurgeIsKept,
    RolloutLeavesOneSet,
    FailedRolloutIsUndone,
    SwitchKeepsTheTraffic,
    RolloutProvesMinUptime,
    DeployRunsItsBeforeJobs,
    RolloutShowsItsReason,
    RolloutWaitEnds,
    CommandIsAnswered,
    // What the job says of itself.
    StatusShowsTheProcesses,
    HealthFollowsTheVerdicts,
    HealthIsProbedBetweenRuns,
    HealthCommandAgrees,
    SuccessFollowsTheExits,
    NotFailedAndSucceeded,
    CatalogFollowsTheJob,
    WaitAgreesWithStatus,
    WaitFailsOnlyAtTheEnd,
    // The supervisor.
    ShutdownHasACause,
    ShutdownEnds,
    ShutdownIsPrompt,
    ExitCodeIsAnEssentialJobs,
    FailureSetsTheExitCode,
    MessagesComeToRest,
    ReloadIsLikeAFreshStart,
}

/// Panics when an invariant is broken. While a fault is planted, it notes the invariant instead.
#[derive(Default)]
pub(super) struct Judge {
    pub broken: Option<RefCell<BTreeSet<Invariant>>>,
}

impl Judge {
    #[track_caller]
    pub fn require(&self, invariant: Invariant, holds: bool, details: impl FnOnce() -> String) {
        match &self.broken {
            _ if holds => {}
            Some(broken) => _ = broken.borrow_mut().insert(invariant),
            None => panic!("{invariant:?} is broken: {}", details()),
        }
    }
}
