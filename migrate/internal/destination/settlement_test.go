package destination

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"handoff/internal/boot"
	"handoff/internal/control"
	"handoff/migrate/commit"
	"handoff/migrate/internal/hosttest"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/unsettled"
	"handoff/migrate/rpc"
)

func (s *site) expectOutcome(outcome commit.Outcome) {
	s.t.Helper()
	if outcome == commit.Move {
		s.expectMoved()
	} else {
		s.expectAsBefore()
	}
}

func eachOutcome(t *testing.T, test func(*testing.T, commit.Outcome)) {
	for _, outcome := range []commit.Outcome{commit.Stay, commit.Move} {
		t.Run("kept at the "+string(outcome), func(t *testing.T) { test(t, outcome) })
	}
}

func expectWarning(t *testing.T, settlement *Settlement, words string) {
	t.Helper()
	expectFailure(t, errors.New(strings.Join(settlement.Status().Warnings, "\n")), words)
}

func TestHeldCopyIsDiscardedIfTheGuestStays(t *testing.T) {
	eachWay(t, func(s *site) {
		s.hold()
		s.mustCall(s.settleRequest(commit.Stay))
		s.expectAsBefore()
	})
}

func TestDiscardedGuestThatWasNeverHereLeavesNoDefinition(t *testing.T) {
	eachWay(t, func(s *site) {
		s.libvirt.Edit(func(domain *hosttest.Domain) { *domain = hosttest.Domain{} })
		s.hold()
		s.mustCall(s.settleRequest(commit.Stay))
		s.awaitSettled()
		s.expectDomain(hosttest.Absent, "")
	})
}

func TestLaterSessionCanSettleAndRepeatItself(t *testing.T) {
	eachOutcome(t, func(t *testing.T, outcome commit.Outcome) {
		s := newSite(t, native)
		s.hold()
		s.hangUp()
		if status := s.awaitProblem(commit.ErrAwaitingSource.Error()); status.Phase != control.Unknown {
			t.Errorf("the status is %+v", status)
		}
		s.expectHeld()
		s.dial()
		for range 2 {
			s.mustCall(s.settleRequest(outcome))
			s.expectOutcome(outcome)
		}
	})
}

func TestSettleIsRefused(t *testing.T) {
	t.Run("with an outcome that is none", func(t *testing.T) {
		s := newSite(t, tunnelled)
		s.hold()
		s.dial()
		expectFailure(t, s.try(s.settleRequest("both")), errOutOfTurn.Error())
		s.expectHeld()
	})
	t.Run("from another peer", func(t *testing.T) {
		s := newSite(t, tunnelled)
		s.hold()
		s.source = hosttest.NewHost(t)
		hosttest.AddPeer(s.source, "b", s.host, s.address)
		hosttest.AddPeer(s.host, "c", s.source, "")
		hosttest.AddPeer(s.service.Load().host, "c", s.source, "")
		s.dial()
		expectFailure(t, s.try(s.settleRequest(commit.Move)), "is with another host")
		s.expectHeld()
	})
	t.Run("for a handoff whose record is damaged", func(t *testing.T) {
		s := newSite(t, tunnelled)
		s.hold()
		s.crash()
		must(t, os.WriteFile(s.host.Journal().IncomingPath(s.id), []byte("{"), 0o600))
		s.startDaemon()
		s.dial()
		expectFailure(t, s.try(s.settleRequest(commit.Move)), "its record cannot be read")
		s.expectDomain(hosttest.Paused, s.xml("current"))
	})
}

func TestCopyThatIsNotHeldIsNeverAdopted(t *testing.T) {
	eachWay(t, func(s *site) {
		s.send()
		s.dial()
		// The reply depends on whether the first session has already begun to discard the copy.
		_ = s.try(s.settleRequest(commit.Move))
		s.expectAsBefore()
	})
}

func TestCommitKeepsWhatTheOperatorAskedFor(t *testing.T) {
	s := newSite(t, tunnelled)
	s.flags |= rpc.Paused
	s.request.Autostart = true
	s.hold()
	if s.libvirt.Domain().Autostarts {
		t.Error("a copy that is only held would start with the host")
	}
	s.mustCall(s.settleRequest(commit.Move))
	s.awaitSettled()
	s.expectDomain(hosttest.Paused, s.xml("current"))
	if !s.libvirt.Domain().Autostarts {
		t.Error("autostart is off")
	}
}

func TestAutostartThatFailsIsOnlyAWarning(t *testing.T) {
	s := newSite(t, tunnelled)
	s.request.Autostart = true
	s.libvirt.Refuse(hosttest.SetAutostart, "read-only file system")
	s.hold()
	expectFailure(t, errors.New(s.mustCall(s.settleRequest(commit.Move)).Warning), "run `virsh autostart`")
	s.expectMoved()
}

func TestOutcomeIsJournalledAndRetriedUntilLibvirtCarriesItOut(t *testing.T) {
	eachOutcome(t, func(t *testing.T, outcome commit.Outcome) {
		procedure := hosttest.Destroy
		if outcome == commit.Move {
			procedure = hosttest.Resume
		}
		s := newSite(t, tunnelled)
		s.hold()
		s.hangUp()
		s.libvirt.Refuse(procedure, "the domain is busy")
		s.dial()
		expectFailure(t, s.try(s.settleRequest(outcome)), "the domain is busy")
		if state := s.record().State; state != (commit.DestinationState{Held: true, Outcome: outcome}) {
			t.Errorf("the journal says %+v", state)
		}
		s.libvirt.Before(procedure, nil)
		s.expectOutcome(outcome)
	})
}

func TestResumingWithoutADiskIsReported(t *testing.T) {
	s := newSite(t, tunnelled)
	s.hold()
	s.libvirt.Refuse(hosttest.GetBlockInfo, "Block device libvirt-1-format is ejected")
	s.libvirt.Before(hosttest.Resume, func() error {
		s.libvirt.Before(hosttest.Resume, nil)
		return errors.New("Could not reopen qcow2 layer")
	})
	settlement := s.service.Load().Unsettled()[0]
	expectFailure(t, s.try(s.settleRequest(commit.Move)), "Could not reopen")
	s.awaitSettled()
	expectWarning(t, settlement, "could not open one of its disks")
}

func TestQEMUThatEndsWhileItIsHeld(t *testing.T) {
	t.Run("the source learns of it in time", func(t *testing.T) {
		s := newSite(t, tunnelled)
		s.hold()
		s.libvirt.KillQEMU()
		expectFailure(t, s.try(stillHeldRequest), "the guest's QEMU has ended")
		s.dial()
		s.mustCall(s.settleRequest(commit.Stay))
		s.expectAsBefore()
	})
	t.Run("the source has let go", func(t *testing.T) {
		s := newSite(t, tunnelled)
		s.hold()
		s.libvirt.KillQEMU()
		expectFailure(t, errors.New(s.mustCall(s.settleRequest(commit.Move)).Warning), "start it there")
		s.awaitSettled()
		s.expectGuestsFiles()
		s.expectDomain(hosttest.ShutOff, s.xml("current"))
	})
}

func TestCopyThatSomeoneHasResumedIsNotDestroyed(t *testing.T) {
	s := newSite(t, tunnelled)
	s.hold()
	s.hangUp()
	s.libvirt.Edit(func(domain *hosttest.Domain) { domain.State = hosttest.Running })
	s.dial()
	expectFailure(t, s.try(s.settleRequest(commit.Stay)), "someone has resumed the copy")
	s.expectDomain(hosttest.Running, s.xml("current"))
	s.libvirt.KillQEMU()
	s.expectAsBefore()
}

func TestOperatorDecidesForASourceThatIsSilent(t *testing.T) {
	opposite := map[commit.Outcome]commit.Outcome{commit.Stay: commit.Move, commit.Move: commit.Stay}
	for name, end := range map[string]func(*site, commit.Outcome){
		"the source agrees": func(s *site, outcome commit.Outcome) {
			if warning := s.mustCall(s.settleRequest(outcome)).Warning; warning != "" {
				s.t.Error(warning)
			}
		},
		"the source disagrees": func(s *site, outcome commit.Outcome) {
			warning := s.mustCall(s.settleRequest(opposite[outcome])).Warning
			expectFailure(s.t, errors.New(warning), commit.ErrConflict.Error())
		},
		"the source is gone for good": func(s *site, _ commit.Outcome) { must(s.t, s.settlement().GiveUpOnPeer()) },
	} {
		t.Run(name, func(t *testing.T) {
			eachOutcome(t, func(t *testing.T, outcome commit.Outcome) {
				s := newSite(t, tunnelled)
				s.hold()
				expectFailure(t, s.settlement().GiveUpOnPeer(), "first say which copy lives")
				must(t, s.settlement().Resolve(outcome))
				want := commit.DestinationState{Held: true, Outcome: outcome, Forced: true, Done: true}
				if state := s.record().State; state != want {
					t.Errorf("the journal says %+v", state)
				}
				expectFailure(t, s.settlement().Resolve(opposite[outcome]), "not in doubt")
				end(s, outcome)
				s.expectOutcome(outcome)
			})
		})
	}
}

func TestOperatorCannotDecideAHandoffThatIsUnderWay(t *testing.T) {
	s := newSite(t, tunnelled)
	s.send()
	for _, err := range []error{s.settlement().Resolve(commit.Move), s.settlement().GiveUpOnPeer()} {
		if !errors.Is(err, unsettled.ErrUnderWay) {
			t.Errorf("got %v", err)
		}
	}
	s.mustCall(s.finishRequest())
	s.expectHeld()
}

// Restarts.

func TestRestartAfterImagesWereMadeButNotJournalled(t *testing.T) {
	s := newSite(t, tunnelled)
	s.crash()
	dir := filepath.Dir(s.disks[1])
	record := journal.Incoming{
		Handoff:          journal.Handoff{ID: s.id, Domain: "g", UUID: uuid, Peer: "a", Started: time.Now()},
		Boot:             boot.ID(),
		DraftDirectories: []string{dir},
	}
	must(t, os.Mkdir(dir, 0o700))
	for i, disk := range s.disks {
		record.Drafts = append(record.Drafts, filepath.Join(filepath.Dir(disk), journal.DraftName(s.id, i)))
	}
	must(t, s.host.Journal().Begin(record, s.disks))
	must(t, os.WriteFile(record.Drafts[0], nil, 0o600)) // The daemon died before it made the second.
	s.startDaemon()
	s.expectAsBefore()
}

func TestRestartWhileReceiving(t *testing.T) {
	for _, way := range []way{tunnelled, native} {
		t.Run(string(way), func(t *testing.T) {
			s := newSite(t, way)
			s.send()
			s.crash()
			if record := s.record(); record.QEMU == nil || len(s.files()) != 4 {
				t.Fatalf("the daemon has cleared up by itself: %+v", record)
			}
			s.startDaemon()
			s.expectAsBefore()
			s.expectEvents(control.Failure)
		})
	}
}

func TestRestartWhileHoldingWaitsForTheSource(t *testing.T) {
	eachOutcome(t, func(t *testing.T, outcome commit.Outcome) {
		eachWay(t, func(s *site) {
			s.hold()
			s.crash()
			s.startDaemon()
			s.awaitProblem(commit.ErrAwaitingSource.Error())
			s.expectHeld()
			s.dial()
			s.mustCall(s.settleRequest(outcome))
			s.expectOutcome(outcome)
		})
	})
}

// crashIn holds the guest, and leaves the journal as a daemon would that died on reaching a state.
func (s *site) crashIn(state commit.DestinationState) {
	s.hold()
	s.crash()
	record := s.record()
	record.State = state
	must(s.t, s.host.Journal().Save(record))
}

func TestRestartCarriesOutTheSourcesDecision(t *testing.T) {
	eachOutcome(t, func(t *testing.T, outcome commit.Outcome) {
		eachWay(t, func(s *site) {
			s.crashIn(commit.DestinationState{Held: true, Outcome: outcome})
			s.startDaemon()
			s.expectOutcome(outcome)
		})
	})
}

func TestRestartAfterTheGuestHasResumed(t *testing.T) {
	s := newSite(t, tunnelled)
	s.crashIn(commit.DestinationState{Held: true, Outcome: commit.Move})
	s.libvirt.Edit(func(domain *hosttest.Domain) { domain.State = hosttest.Running })
	s.startDaemon()
	s.expectMoved()
}

func TestRestartCarriesOutAnOperatorsDecisionOnce(t *testing.T) {
	eachOutcome(t, func(t *testing.T, outcome commit.Outcome) {
		s := newSite(t, tunnelled)
		s.crashIn(commit.DestinationState{Held: true, Outcome: outcome, Forced: true})
		s.startDaemon()
		hosttest.Await(t, "the decision is carried out", func() bool { return s.record().State.Done })

		s.crash()
		s.libvirt.SetDown(true) // What is done needs libvirt no more.
		s.startDaemon()
		s.dial()
		s.mustCall(s.settleRequest(outcome))
		s.expectOutcome(outcome)
	})
}

func TestRestartLeavesWhatOthersHaveDoneMeanwhile(t *testing.T) {
	// discard restarts the daemon, and has the source keep the guest.
	discard := func(s *site) *Settlement {
		s.startDaemon()
		settlement := s.settlement()
		s.dial()
		s.mustCall(s.settleRequest(commit.Stay))
		s.awaitSettled()
		return settlement
	}
	crash := func(t *testing.T) *site {
		s := newSite(t, tunnelled)
		s.crashIn(commit.DestinationState{Held: true})
		s.libvirt.KillQEMU()
		return s
	}
	t.Run("a disk that has been written", func(t *testing.T) {
		s := crash(t)
		must(t, os.Chtimes(s.disks[1], time.Time{}, time.Now().Add(time.Hour)))
		expectWarning(t, discard(s), s.disks[1])
		s.expectFiles(map[string][]byte{s.disks[0]: olderDisk, filepath.Dir(s.disks[1]): nil, s.disks[1]: guestsDisk})
	})
	t.Run("a definition that has been edited", func(t *testing.T) {
		s := crash(t)
		s.libvirt.Define(s.xml("edited"))
		expectWarning(t, discard(s), "left the domain's definition alone")
		s.expectDomain(hosttest.ShutOff, s.xml("edited"))
	})
	t.Run("a QEMU that has been started", func(t *testing.T) {
		s := crash(t)
		s.libvirt.Create(s.xml("current"))
		before := s.files()
		expectWarning(t, discard(s), errOtherQEMU.Error())
		s.expectDomain(hosttest.Running, s.xml("current"))
		s.expectFiles(before)
	})
}
