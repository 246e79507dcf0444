//! Shows that each invariant can be broken, by planting a fault that breaks it.

use std::collections::BTreeSet;

use fastrand::Rng;

use super::faults::PlantedFault::{self, *};
use super::invariants::Invariant::{self, *};
use super::world::World;
use super::{files, random, repair};

/// A fault must show within this many schedules.
const PATIENCE: u64 = 3000;

fn fault_that_breaks(invariant: Invariant) -> PlantedFault {
    match invariant {
        NumberIsUnique | SurgeIsKept => SpawnsTwice,
        DependenciesGateTheStart | RestartWaitsForItsTasks => TakesEveryDependencyForMet,
        DueJobStarts => IgnoresStatuses,
        NoStartWhileStopping | StopEventsAlternate | NothingIsLeft => NeverSaysStopped,
        HeldJobDoesNotStart | HeldJobShowsStopped => IgnoresStop,
        ReloadKeepsTheHold => LosesTheHold,
        OneRunForOneEvent => RepeatsEvents,
        HookRuns | ShutdownIsPrompt => IgnoresEvents,
        ScheduleGoesOn | HealthIsProbedBetweenRuns => ShowsWaitingAsFailed,
        RestartsKeepTheirBudget => RestartsAtEveryExit,
        StoppedMeansGone | StatusShowsTheProcesses => ForgetsTheRestOfTheGroup,
        KillWaitsItsTime => RushesItsTimers,
        DependantsStopFirst | HigherPriorityStopsFirst => IgnoresItsDependants,
        RolloutLeavesOneSet => EndsEachRolloutAtItsFirstSpawn,
        FailedRolloutIsUndone | ReplacedJobWaitsForItsBeforeJobs => CallsAGoodRolloutFailed,
        SwitchKeepsTheTraffic | RolloutProvesMinUptime => SaysDeployedAtEachSignal,
        DeployRunsItsBeforeJobs => TakesEveryRerunForASuccess,
        RolloutShowsItsReason => ShowsNoReason,
        RolloutWaitEnds => SleepsThroughRolloutDeadlines,
        CommandIsAnswered => NeverHearsOfARerunsEnd,
        HealthFollowsTheVerdicts => TakesEveryVerdictForAPass,
        HealthCommandAgrees => ShowsEveryInstanceHealthy,
        SuccessFollowsTheExits | FailureSetsTheExitCode => TakesEveryExitForASuccess,
        NotFailedAndSucceeded => ReportsFailureAsSuccess,
        CatalogFollowsTheJob => IgnoresMaintenance,
        WaitAgreesWithStatus | WaitFailsOnlyAtTheEnd => NeverPublishesItsStatus,
        ShutdownHasACause => ShutsDownUnasked,
        ShutdownEnds => IgnoresClosing,
        ExitCodeIsAnEssentialJobs => InventsAnExitCode,
        MessagesComeToRest => EchoesForEver,
        ReloadIsLikeAFreshStart => DropsReloads,
    }
}

#[test]
fn a_planted_fault_breaks_each_invariant() {
    let mut unbroken = BTreeSet::from_iter(Invariant::ALL.iter().copied());
    for seed in 0..PATIENCE {
        let (files, _) = files::random_files(&mut Rng::with_seed(seed));
        unbroken.retain(|invariant| {
            let fault = Some(fault_that_breaks(*invariant));
            let world: World = match invariant {
                ReloadIsLikeAFreshStart => repair::run(&repair::random_files(&mut Rng::with_seed(seed)).0, seed, fault),
                _ => random::run(&files, seed, fault),
            };
            !world.judge.broken.as_ref().unwrap().borrow().contains(invariant)
        });
        if unbroken.is_empty() {
            return;
        }
    }
    panic!("no schedule has shown that these can be broken: {unbroken:?}");
}
